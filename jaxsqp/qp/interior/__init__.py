"""The primal-dual interior-point method, for sparse programs."""
