"""Runs a stock backbone over packed tokens, so that teacher and student share the work on a question.

Take a batch of two examples, with questions `q`, written chains `c`, answers `a`, and N = 2 latents `z`. It takes three
passes of the backbone. Each pass is one row of tokens, without padding:

                 example 1            example 2         example 1   example 2
    pass 1     | q1 q2 q3 c1 a1     | q1 q2 c1 c2 a1  | <bot>     | <bot>     |    the trunk, with the branch's start
    pass 2                                            | z1        | z1        |    a step of the branch
    pass 3                                            | z2 <eot> a1 | z2 <eot> a1 |    the tail

The *trunk* is the teacher's text. The *branch* is the student: it leaves the trunk at the end of each question (the
*fork*), and goes on a step at a time, because each latent is made from the state before it. Nothing is made from the
last latent, so it shares a pass with the student's answer, the *tail*.

These are the keys that the positions of example 1 see. None sees a key of example 2.

                          q1  q2  q3  c1  a1  <bot>  z1  z2  <eot>  a1       position id
    trunk     q1          x                                                  0
              q2          x   x                                              1
              q3          x   x   x                                          2
              c1          x   x   x   x                                      3
              a1          x   x   x   x   x                                  4
    branch    <bot>       x   x   x            x                             3
              z1          x   x   x            x     x                       4
    tail      z2          x   x   x            x     x   x                   5
              <eot>       x   x   x            x     x   x   x               6
              a1          x   x   x            x     x   x   x      x        7

`layout.py` builds the indices for this on the CPU. `packed.py` runs the passes, and `attention.py` is the function by
which the backbone attends as drawn.

That is the *packed* engine. A layer that mixes tokens in any other way, such as a recurrent one, would run on from
example 1 into example 2. Such a backbone gets the *plain* engine of `plain.py`, which gives the same results from
padded rows. `choice.py` decides, and methods use only what is exported here, so none knows which engine it has.
"""

from .attention import is_packed
from .choice import ENGINES, EngineChoice, prepare_backbone
from .compiled_step import CompiledStep
from .inputs import Inputs, token_inputs, vector_inputs
from .layout import Fork, Packing, Targets, fork, pack, padded_ranges, targets
from .passes import Branch, TokenLoss, run_trunk, start_branch

__all__ = [
    "ENGINES",
    "Branch",
    "CompiledStep",
    "EngineChoice",
    "Fork",
    "Inputs",
    "Packing",
    "Targets",
    "TokenLoss",
    "fork",
    "is_packed",
    "pack",
    "padded_ranges",
    "prepare_backbone",
    "run_trunk",
    "start_branch",
    "targets",
    "token_inputs",
    "vector_inputs",
]
