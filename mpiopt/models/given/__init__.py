"""The arguments of `fit`: rows in memory, and values that go by the names of features."""
