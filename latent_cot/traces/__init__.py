"""Chains from a model that writes them, for data that has only questions and answers.

replies.py      what a teacher is asked, and what it says
local.py        a teacher in this process
endpoint.py     a teacher behind an OpenAI-compatible endpoint
sample_log.py   every sample so far, on the disk
collecting.py   samples what is missing, and keeps the shortest correct trace of each question
"""
