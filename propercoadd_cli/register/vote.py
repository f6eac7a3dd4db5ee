"""Whose WCS the output takes: the reference's, unless more of the other headers agree on another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from propercoadd_cli.register.group import Group
from propercoadd_cli.register.transform import lattice
from propercoadd_cli.register.view import WRONG_HEADER

# The headers nearest the reference: more would not change the outcome.
MAX_VOTERS = 50


class Verdict(NamedTuple):
    anchor: int
    is_disputed: bool  # other headers were heard, and as many agree on something else


def elect_anchor(group: Group, reference: int, ranking: Sequence[int]) -> Verdict:
    """`ranking` breaks ties."""
    transform = group.fixes[reference].transform
    voters = [j for j in dict.fromkeys([reference, *ranking]) if j in group.fixes and group.views[j].header is not None]
    if not voters:
        return Verdict(reference, False)
    reach = transform.half_diagonal * transform.scale
    voters.sort(key=lambda j: int(np.linalg.norm(group.fixes[j].transform.centre - transform.centre) / reach))
    voters = voters[:MAX_VOTERS]

    # Each header, carried over by the stars, says where the reference's corners lie on the sky.
    corners = transform.to_sky(lattice(transform.box, 2))
    claims = []
    for j in voters:
        header = group.views[j].header
        assert header is not None
        claims.append(header.flat_to_sky(group.fixes[j].transform.sky_to_flat(corners)).ravel())
    distance = np.linalg.norm(np.array(claims)[:, None] - claims, axis=2) / np.sqrt(len(corners))
    scales = np.array([header.scale for j in voters if (header := group.views[j].header)])
    agree = distance < WRONG_HEADER * scales[:, None]
    support = agree.sum(axis=1)
    winner = int(support.argmax())
    if voters[0] == reference and agree[winner, 0]:
        winner = 0
    return Verdict(voters[winner], bool(np.any(~agree[winner] & (support >= support.max()))))
