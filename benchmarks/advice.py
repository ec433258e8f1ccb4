"""The trials of guidance.py, which holds their bars. Their motions depend on the estimator, so none is cached."""

import guidance
import numpy as np
from scores import MM_AND_DEG, pose
from trials import Row, seeded


def planned(seed):
    errors = 1e3 * np.array(guidance.planned_and_random(seed))
    return dict(zip(('planned_mm', 'random_mm', 'volume_mm'), errors, strict=True))


def followed(motion, follow, seed):
    count, *error = guidance.suggestions_needed(motion, follow, seed)
    return {'suggestions': count, **pose('error', MM_AND_DEG * error)}


def enough(seed):
    seconds, *error = guidance.stop_at_enough(seed)
    return {'wait': seconds, **pose('error', MM_AND_DEG * error)}


_FOLLOWED = [seeded(10, followed, motion, follow) for motion in ('orbit', 'gantry') for follow in ('words', 'poses')]
ROWS = {
    'planned': Row(seeded(50, planned)),
    'followed': Row([trial for trials in _FOLLOWED for trial in trials]),
    'enough': Row(seeded(20, enough)),
}
