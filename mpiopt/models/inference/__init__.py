"""The regression table of a linear model, from sums over the agents."""
