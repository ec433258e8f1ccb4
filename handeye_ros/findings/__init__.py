"""Every failure, warning and partial result, as a finding with a stable code. The reference lists the codes."""
