"""Grading answers, and scoring a model on a data set."""

from .extraction import extract_answer
from .matching import answers_match

__all__ = ["answers_match", "extract_answer"]
