"""The linear solver, the classic methods, the joint refinement and its uncertainty."""
