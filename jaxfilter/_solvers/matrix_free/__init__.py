"""`Newton` and `TrustRegionFilter` for problems whose Jacobian is too large to form."""
