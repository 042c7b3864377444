"""An OpenAI-compatible endpoint on `generate_latent`, which `latent-cot serve` starts where vLLM cannot run.

Every field of a request is honoured, or is refused by name, and every field of a reply says what happened.
"""
