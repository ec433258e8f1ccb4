"""Each kind of evidence as a factor or a prior, one equation a file."""
