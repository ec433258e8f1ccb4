"""How many points each two views have in common."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from handeye_ros.model.rigid import Array

#: A point that over this share of the views see is counted sooner by a dense product than by a sparse one.
_DENSE_SHARE = 1 / 16


def shared_counts(view: Array, point: Array, views: int) -> Array:
    """The counts (views, views), zero on the diagonal, from the view (m,) and the point (m,) of each observation."""
    shape = (views, int(point.max(initial=0)) + 1)
    seen = sparse.csc_matrix((np.ones(len(view), np.float32), (view, point)), shape=shape)
    is_common = np.diff(seen.indptr) > _DENSE_SHARE * views
    common, rare = seen[:, is_common].toarray(), seen[:, ~is_common]
    counts = (common @ common.T + (rare @ rare.T).toarray()).astype(np.int32)
    np.fill_diagonal(counts, 0)
    return counts
