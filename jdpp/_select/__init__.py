"""From embeddings and scores to a diverse subset, by greedy search or by an exact draw."""
