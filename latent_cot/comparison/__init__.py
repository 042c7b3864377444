"""Trains and scores several methods or settings on one data set and one budget."""
