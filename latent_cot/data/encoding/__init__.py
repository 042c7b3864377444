"""The last stage: examples as token ids."""
