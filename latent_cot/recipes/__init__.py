"""From a YAML recipe and flags to a model, data and a trainer."""
