"""The second stage: a record of any layout as a question, a chain and an answer."""
