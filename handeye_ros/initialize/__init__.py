"""Where the estimator starts: SfM, the linear solver and its closed forms, and the search for the clock offset."""
