"""Choosing a penalty: its path, the folds, and the loss on the rows that each fold holds out."""
