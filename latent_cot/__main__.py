"""`python -m latent_cot` is the `latent-cot` command."""

from .cli import main

main()
