"""The baselines: CODI's step and loop as its released code runs them, written from their description.

Stock transformers and stock peft; padded batches; logits at every position.
"""

import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from transformers.pytorch_utils import Conv1D

RANK = 128
LORA = {"r": RANK, "lora_alpha": 32, "lora_dropout": 0.1}


def padded(rows, device, value=0, side="right"):
    return pad_sequence([torch.tensor(row) for row in rows], True, value, side).to(device)


def ones(rows):
    return [[1] * len(row) for row in rows]


def next_token_loss(logits, labels):
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())


class OfficialCODI(nn.Module):
    """Two existing ids stand in for `<bot>` and `<eot>`, which costs the same."""

    def __init__(self, backbone, num_latents, rank=RANK):
        super().__init__()
        width, transposed = backbone.config.hidden_size, any(isinstance(part, Conv1D) for part in backbone.modules())
        self.lm = get_peft_model(
            backbone, LoraConfig(**LORA | {"r": rank}, target_modules="all-linear", fan_in_fan_out=transposed)
        )
        self.projector = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width), nn.LayerNorm(width))
        self.num_latents, self.embed = num_latents, backbone.get_input_embeddings()

    def think(self, rows):
        """The prefill and the latent steps. Returns the cache."""
        questions, device, options = (
            [[*row["question_ids"], 1] for row in rows],
            self.lm.device,
            {"output_hidden_states": True},
        )
        ids, mask = padded(questions, device, side="left"), padded(ones(questions), device, side="left")
        output = self.lm(input_ids=ids, attention_mask=mask, use_cache=True, **options)
        for _ in range(self.num_latents):
            latent = self.projector(output.hidden_states[-1][:, -1:]).to(self.embed.weight.dtype)
            output = self.lm(inputs_embeds=latent, cache=output.cache, use_cache=True, **options)
        return output.cache

    def forward(self, rows):
        device, everyone, options = self.lm.device, torch.arange(len(rows)), {"output_hidden_states": True}
        cache = self.think(rows)
        whole = [row["question_ids"] + row["chain_ids"] + row["answer_ids"] for row in rows]
        labels = [[-100] * len(row["question_ids"]) + row["chain_ids"] + row["answer_ids"] for row in rows]
        inputs = {"input_ids": padded(whole, device), "attention_mask": padded(ones(whole), device), "use_cache": False}
        with torch.no_grad():
            targets = self.lm(**inputs, **options).hidden_states
        teacher = self.lm(**inputs, **options)
        answers = [[2, *row["answer_ids"]] for row in rows]
        student = self.lm(inputs_embeds=self.embed(padded(answers, device)), cache=cache, use_cache=True, **options)

        anchors = torch.tensor([row["anchor"] for row in rows])
        written = anchors + torch.tensor([len(row["question_ids"]) + len(row["chain_ids"]) - 1 for row in rows])
        pairs = [
            (own[everyone, anchors], other[everyone, written])
            for own, other in zip(student.hidden_states, targets, strict=True)
        ]
        distill = sum(F.smooth_l1_loss(own, other) / other.std() for own, other in pairs) / len(pairs)
        ce_student = next_token_loss(student.logits, padded(answers, device, -100))
        return ce_student + next_token_loss(teacher.logits, padded(labels, device, -100)) + distill

    @torch.no_grad()
    def answer(self, rows, text_tokens):
        cache, token = self.think(rows), torch.full((len(rows), 1), 2, device=self.lm.device)
        for _ in range(text_tokens):
            output = self.lm(inputs_embeds=self.embed(token), cache=cache, use_cache=True)
            token = output.logits[:, -1:].argmax(dim=-1)
            # Where the released loop looks for EOS.
            token.tolist()
