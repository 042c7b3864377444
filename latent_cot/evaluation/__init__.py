"""Grading answers, and scoring a model on a data set."""

from .matching import answers_match, extract_answer

__all__ = ["answers_match", "extract_answer"]
