"""The numerical methods behind `log_prob`."""
