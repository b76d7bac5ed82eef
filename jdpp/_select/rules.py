"""Caps on groups and on similarity, which each pick applies to the other items. NumPy's search shares them."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import tolerances
from jdpp._base.arguments import as_count
from jdpp._base.labels import is_missing
from jdpp._base.tracing import is_concrete
from jdpp._matrices.pivoted import Pick
from jdpp._select import candidates


class Tier(enum.IntEnum):
    """An item waits while there is one in an earlier tier."""

    INCLUDED, FREE, NEAR_COPY, COPY, BARRED = range(5)


class Rules(NamedTuple):
    """The `Guide` of a search. `room` is what each item's group may still take."""

    max_similarity: Any
    groups: Any
    room: Any
    # These come with `started`.
    tiers: Any = None
    lengths: Any = None
    prints: Any = None

    @classmethod
    def of(cls, max_similarity: Any, groups: Any, max_per_group: Any, n: int) -> "Rules | None":
        if (groups is None) != (max_per_group is None):
            raise ValueError("groups and max_per_group go together. Give both, or neither.")
        if max_similarity is None and groups is None:
            return None
        bound = None if max_similarity is None else candidates.as_number(max_similarity, "max_similarity", 1)
        return cls(bound, *((None, None) if groups is None else _as_groups(groups, max_per_group, n)))

    def padded(self, n: int) -> "Rules":
        parts = (None if x is None else candidates.padded(x, n, x.dtype, 0) for x in (self.groups, self.room))
        return Rules(self.max_similarity, *parts)

    def started(self, xp: Any, merit: Any, diagonal: Any, prints: Any, diversity: Any) -> "Rules":
        tiers = xp.where(merit >= tolerances.INCLUDED_MERIT, int(Tier.INCLUDED), int(Tier.FREE)).astype(np.int32)
        if self.max_similarity is None:
            # The plain ranking lets copies pass.
            prints = xp.where(diversity > 0, prints, xp.arange(len(merit), dtype=prints.dtype)[:, None])
        rules = self._replace(tiers=tiers, lengths=xp.sqrt(xp.abs(diagonal)), prints=prints)
        return rules if self.room is None else rules._demoted(self.room <= 0, Tier.BARRED)

    @property
    def _xp(self) -> Any:
        return np if isinstance(self.tiers, np.ndarray) else jnp

    def steered(self, gains: Any, pivots: Any) -> Any:
        first = self._xp.min(self._xp.where(gains > -np.inf, self.tiers, int(Tier.COPY)), initial=int(Tier.COPY))
        return self._xp.where(self.tiers == first, gains, -np.inf)

    def after(self, pick: Pick) -> "Rules":
        rules = self._demoted((self.prints == self.prints[pick.item][None, :]).all(axis=1), Tier.COPY)
        if self.max_similarity is not None:
            bounds = self.max_similarity * self.lengths[pick.item] * self.lengths
            rules = rules._demoted(pick.entries > bounds, Tier.NEAR_COPY)
        if self.groups is None:
            return rules
        room = self.room - (self.groups == self.groups[pick.item])
        return rules._replace(room=room)._demoted(room <= 0, Tier.BARRED)

    def _demoted(self, applies: Any, tier: Tier) -> "Rules":
        moves = applies & (self.tiers > int(Tier.INCLUDED)) & (self.tiers < int(tier))
        return self._replace(tiers=self._xp.where(moves, int(tier), self.tiers))


def _as_groups(groups: Any, caps: Any, n: int) -> tuple[Any, Any]:
    """A number for each row's label, and its cap. A missing label, and one that a mapping leaves out, has none."""

    def as_cap(cap: Any) -> Any:
        return cap if isinstance(cap, jax.core.Tracer) else min(as_count(cap, "max_per_group"), n)

    listed = {label: as_cap(cap) for label, cap in caps.items()} if hasattr(caps, "items") else {}
    usual = n if hasattr(caps, "items") else as_cap(caps)
    xp: Any = (
        np if is_concrete(groups if isinstance(groups, jax.Array) else None, usual, list(listed.values())) else jnp
    )
    if isinstance(groups, jax.core.Tracer):
        codes = candidates.per_item(groups, "groups", n)
        room = jnp.where(codes == codes, usual, n)
        if listed:
            labels, values = (jnp.asarray(side) for side in zip(*sorted(listed.items()), strict=True))
            places = jnp.searchsorted(labels, codes)
            room = jnp.where(labels[places] == codes, values[places], room)
        return codes, room.astype(np.int32)
    if isinstance(groups, Mapping):
        raise ValueError(
            "groups must have one label for each row, not a mapping. Pass [groups[row] for row in range(n)]."
        )
    # Dates keep their type, as in the keys of a mapping.
    is_dated = getattr(getattr(groups, "dtype", None), "kind", "") in ("m", "M")
    given = groups.tolist() if hasattr(groups, "tolist") and not is_dated else list(groups)
    if len(given) != n or any(isinstance(label, list | Mapping) for label in given):
        raise ValueError(f"groups must have one label for each of the {n} rows of features.")
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in given], np.int32)
    rooms = [n if is_missing(x) else listed.get(x, usual) for x in numbers]
    return codes, xp.asarray(rooms, np.int32)[codes]
