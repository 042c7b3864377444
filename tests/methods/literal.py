"""The baselines' losses, one example at a time, from their definitions. Imports nothing from the library."""

import math

import torch
import torch.nn.functional as F

from tests.reference import base_losses, embed, run, token_losses


def mean(values):
    return sum(values) / len(values)


def ids(tokenizer, *pieces):
    return [token for piece in pieces for token in tokenizer.encode(piece, add_special_tokens=False)]


def sft(lm, tokenizer, examples, with_chain):
    losses = []
    for example in examples:
        chain = " ".join(example["steps"]) if with_chain else ""
        y = ids(tokenizer, chain, f"The answer is: {example['answer']}") + [tokenizer.eos_token_id]
        losses += token_losses(run(lm, embed(lm, ids(tokenizer, example["question"]) + y))[0], y)
    return mean(losses)


def coconut(model, tokenizer, examples, stages, c, S, pad):
    lm, losses = model.backbone, []
    for example, s in zip(examples, stages, strict=True):
        k, steps = c * s, example["steps"][s:]
        if s > S:
            k, steps = c * (S if pad else min(S, len(example["steps"]))), []
        inputs = [embed(lm, ids(tokenizer, example["question"], "\n")), model.markers.weight[:1]]
        for _ in range(k):
            inputs.append(run(lm, *inputs)[1][-1, -1:])
        y = ids(tokenizer, *(step + "\n" for step in steps), f"### {example['answer']}") + [tokenizer.eos_token_id]
        losses += token_losses(run(lm, *inputs, model.markers.weight[1:], embed(lm, y))[0], y)
    return mean(losses)


def sim_cot(model, logits_of, tokenizer, examples, N, weight):
    terms, _, _, Z = base_losses(model, tokenizer, examples, N)
    slots = {}
    for example, z in zip(examples, Z, strict=True):
        spans = [" " * bool(i) + step for i, step in enumerate(example["steps"][:-1])]
        for i, span in enumerate(spans[:N] + ["".join(spans[N:])]):
            if span:
                y = ids(tokenizer, span) + [tokenizer.eos_token_id]
                logits = logits_of(torch.cat([z[i], embed(model.backbone, y)]))
                slots[i] = slots.get(i, []) + token_losses(logits, y)
    return sum(terms.values()) + weight * mean([mean(losses) for losses in slots.values()])


def colar(model, tokenizer, examples, r, drawn, noise, entropy_weight):
    """`drawn` yields each block's label, and `noise` each ε; without noise the loss is the likelihood's."""
    lm, head, kappa, ce, latent, entropy = model.backbone, model.projector, model.config.embedding_scale, [], [], []
    for example in examples:
        pieces = "Question: ", example["question"], f" Let's think step by step:(Thinking speed: {r})", "###"
        x, chain = ids(tokenizer, *pieces), ids(tokenizer, "\n".join(example["steps"]))
        y = ids(tokenizer, "###", f"Answer:{example['answer']}") + [tokenizer.eos_token_id]
        blocks = [chain[start : start + r] for start in range(0, len(chain), r)]
        merged = [embed(lm, block).sum(dim=0, keepdim=True) / (math.sqrt(len(block)) + 1e-5) for block in blocks]
        inputs = torch.cat([embed(lm, x), *merged, embed(lm, y)])
        logits, states = run(lm, inputs)
        labels = [next(drawn) for _ in blocks]
        assert all(label in block for label, block in zip(labels, blocks, strict=True))
        ce += token_losses(logits, x[-1:] + labels + y)
        for position in range(len(x) - 1, len(x) + len(blocks)):
            u = head.body(states[-1, position])
            normal, target = torch.distributions.Normal(head.mean(u), head.log_std(u).exp()), inputs[position + 1]
            target = target.detach() / kappa
            error = (normal.loc + normal.scale * next(noise) - target) ** 2 if noise else -normal.log_prob(target)
            latent.append(error.mean())
            entropy.append(normal.entropy().mean())
    return mean(ce) + mean(latent) + entropy_weight * mean(entropy)


def latent_sft_pieces(tokenizer, example, r):
    instruction = "Please reason step by step, and put your final answer within \\boxed{}.\n"
    chain = ids(tokenizer, " ".join(example["steps"]))
    y = ids(tokenizer, "</think>", f"\\boxed{{{example['answer']}}}") + [tokenizer.eos_token_id]
    chunks = [chain[start : start + r] for start in range(0, len(chain), r)]
    return ids(tokenizer, instruction, example["question"], "<think>"), chunks, y


def soft_labels(encoder, mark, table, x, chunks, K):
    """No mask: each ◇ is run alone after the tokens that it sees, at the positions that they have."""
    labels, tokens, positions = [], list(x), list(range(len(x)))
    for number, chunk in enumerate(chunks):
        positions += [len(tokens) + number + offset for offset in range(len(chunk))]
        tokens += chunk
        inputs = torch.cat([embed(encoder, tokens), mark])[None]
        where = torch.tensor([[*positions, positions[-1] + 1]])
        state = encoder(inputs_embeds=inputs, position_ids=where, attention_mask=torch.ones_like(where))[0][0, -1]
        top = (state @ table.detach().T).topk(K)
        labels.append((top.indices, top.values.softmax(dim=0)))
    return labels


def latent_sft_stage1(lm, encoder, mark, tokenizer, examples, r, K):
    table, losses = lm.get_input_embeddings().weight, []
    for example in examples:
        x, chunks, y = latent_sft_pieces(tokenizer, example, r)
        z = [(q @ table[top])[None] for top, q in soft_labels(encoder, mark, table, x, chunks, K)]
        p, M = len(x), len(z)
        kinds = [("prefix", 0)] * p
        inputs, positions, labels = [embed(lm, x)], list(range(p)), {}
        for i in range(1, M + 1):
            chunk = chunks[i] if i < M else []
            labels |= {len(kinds) + offset: token for offset, token in enumerate(chunk)}
            kinds += [("z", i)] + [("chunk", i)] * len(chunk)
            inputs += [z[i - 1], embed(lm, chunk)]
            positions += [p + i - 1] + [p + i + offset for offset in range(len(chunk))]
        labels |= {len(kinds) - 1 + offset: token for offset, token in enumerate(y)}
        kinds += [("answer", 0)] * len(y)
        positions += [p + M + offset for offset in range(len(y))]

        def sees(query, key):
            return key in (query, ("z", query[1])) if query[0] == "chunk" else key[0] != "chunk"

        mask = torch.tensor([[sees(query, key) for key in kinds] for query in kinds]).tril()
        options = {"attention_mask": (~mask * -1e30)[None, None], "position_ids": torch.tensor([positions])}
        logits = run(lm, *inputs, embed(lm, y), **options)[0]
        losses += [F.cross_entropy(logits[place], torch.tensor(token)) for place, token in labels.items()]
    return mean(losses)


def latent_sft_stage2(lm, tokenizer, examples, r, labels):
    """`labels` yields each latent's ids and noisy shares."""
    ce, kl = [], []
    for example in examples:
        x, chunks, y = latent_sft_pieces(tokenizer, example, r)
        own = [next(labels) for _ in chunks]
        z = [(q @ lm.get_input_embeddings().weight[top])[None] for top, q in own]
        logits = run(lm, embed(lm, x), *z, embed(lm, y))[0]
        ce += token_losses(logits, y)
        log_p = logits.log_softmax(dim=-1)[len(x) - 1 :]
        if own:
            kl.append(mean([(q * (q.log() - log_p[i, top])).sum() for i, (top, q) in enumerate(own)]))
    return mean(ce) + mean(kl)


def lotus_inputs(model, question, N, R):
    """The question, `<bot>`, the latents of the last pass, and `<eot>`."""
    lm = model.backbone
    start = [embed(lm, question), model.markers.weight[:1]]
    e = model.placeholder.weight.expand(N, -1)
    latents = e
    for _ in range(R):
        latents = e + run(lm, *start, latents)[1][-1, len(question) + 1 :]
    return [*start, latents, model.markers.weight[1:]]


def lotus(model, tokenizer, examples, stage, c, R):
    """The mean losses of the text and of the steps."""
    lm = model.backbone
    text_losses = []
    step_losses = []
    for example in examples:
        question = tokenizer.encode(example["question"] + "\n")
        steps = [tokenizer.encode(step + "\n") for step in example["steps"]]
        text = [*sum(steps[stage:], []), *tokenizer.encode("### " + example["answer"]), tokenizer.eos_token_id]
        logits = run(lm, *lotus_inputs(model, question, stage * c, R), embed(lm, text))[0]
        text_losses += token_losses(logits, text)
        for k, step in enumerate(steps[:stage]):
            step_losses += [
                -logits[len(question) + k * c + j].log_softmax(0)[token] for j, token in enumerate(step[:c])
            ]
    return mean(text_losses), mean(step_losses) if step_losses else 0
