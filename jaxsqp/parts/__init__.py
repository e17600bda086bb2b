"""What methods share: their state, the KKT test, Hessian models, merit functions and line searches."""
