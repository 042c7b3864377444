"""Algorithms 1 and 2 of the paper, line by line: one example at a time, no cache, no packing, no padding.

Imports nothing from the library. It reads the weights that it is given, and runs the backbone's own forward pass.
"""

import math

import torch
import torch.nn.functional as F


def sinkhorn(S, epsilon=0.05, J=3):
    with torch.no_grad():
        M, K = S.shape
        delta = 1e-8
        R = torch.exp(S / epsilon).T
        R = R / (R.sum() + delta)
        for _ in range(J):
            R = R / (K * (R.sum(dim=1, keepdim=True) + delta))
            R = R / (M * (R.sum(dim=0, keepdim=True) + delta))
        return M * R.T


def distances(N_c, N_l):
    def place(index, length):
        return index / (length - 1) if length > 1 else 0.0

    return torch.tensor([[(place(j, N_c) - place(i, N_l)) ** 2 for i in range(N_l)] for j in range(N_c)])


def prototype_losses(S_l, S_c, alpha, tau=0.1, tau_m=0.3):
    """`S_l` and `S_c` hold one matrix for each example."""
    if not sum(map(len, S_c)):
        return torch.tensor(0.0), torch.tensor(0.0)
    Q_l = sinkhorn(torch.cat(S_l)).split([len(S) for S in S_l])
    Q_c = sinkhorn(torch.cat(S_c)).split([len(S) for S in S_c])
    c2l, l2c = [], []
    for b in range(len(S_l)):
        if len(S_c[b]):
            M = Q_c[b] @ Q_l[b].T / tau_m - alpha * distances(len(S_c[b]), len(S_l[b]))
            phi_c = M.softmax(dim=1) @ (S_l[b] / tau).softmax(dim=1)
            phi_l = M.T.softmax(dim=1) @ (S_c[b] / tau).softmax(dim=1)
            c2l += list(-(Q_c[b] * phi_c.clamp(min=1e-12).log()).sum(dim=1))
            l2c += list(-(Q_l[b] * phi_l.clamp(min=1e-12).log()).sum(dim=1))
    return sum(c2l) / len(c2l), sum(l2c) / len(l2c)


def cosine_losses(Z_l, Z_c, alpha, tau_m=0.3):
    """The appendix's variant without prototypes."""
    c2l, l2c = [], []
    for latent, cot in zip(Z_l, Z_c, strict=True):
        if len(cot):
            M = (cot @ latent.T).detach() / tau_m - alpha * distances(len(cot), len(latent))
            c2l += list(1 - F.cosine_similarity(cot.detach(), M.softmax(dim=1) @ latent))
            l2c += list(1 - F.cosine_similarity(latent.detach(), M.T.softmax(dim=1) @ cot))
    return sum(c2l) / len(c2l), sum(l2c) / len(l2c)


def embed(lm, ids):
    return lm.get_input_embeddings()(torch.tensor(ids, dtype=torch.long, device=lm.device))


def run(lm, *pieces, **kwargs):
    """Logits (length, V) and all hidden states (layers + 1, length, D) of embeddings joined end to end."""
    output = lm(inputs_embeds=torch.cat(pieces)[None], output_hidden_states=True, use_cache=False, **kwargs)
    return output.logits[0], torch.cat(output.hidden_states)


def token_losses(logits, ids):
    """The losses of a sequence's last tokens, `ids`."""
    return list(F.cross_entropy(logits[-len(ids) - 1 : -1], torch.tensor(ids, device=logits.device), reduction="none"))


def project(P, h):
    inner = F.gelu(F.linear(h, P.up.weight, P.up.bias))
    return F.layer_norm(F.linear(inner, P.down.weight, P.down.bias), h.shape[-1:], P.norm.weight, P.norm.bias)


def think(model, x, N, feedback=None):
    """The student's inputs up to z_N, the states l_1 … l_N, and z_1 … z_{N+1}."""
    feedback = feedback or (lambda h: project(model.projector, h))
    inputs, H_l, Z = [embed(model.backbone, x), model.markers.weight[:1]], [], []
    h = run(model.backbone, *inputs)[1][-1, -1:]
    for _ in range(N):
        Z.append(feedback(h))
        inputs.append(Z[-1])
        h = run(model.backbone, *inputs)[1][-1, -1:]
        H_l.append(h)
    return inputs, H_l, [*Z, feedback(h)]


def greedy(lm, inputs, forced, eos, limit):
    ids = list(forced)
    while len(ids) < limit and eos not in ids[len(forced) :]:
        ids.append(int(run(lm, *inputs, embed(lm, ids))[0][-1].argmax()))
    return ids


def base_losses(model, tokenizer, examples, N):
    """L_base's terms, and for each example H_l, H_c and the vectors z."""
    lm, teacher_ce, student_ce, U_tea, U_stu, H_l, H_c, Z = model.backbone, [], [], [], [], [], [], []
    for example in examples:
        x = tokenizer.encode(example["question"])
        c = tokenizer.encode(" ".join(example["steps"][:-1]), add_special_tokens=False)
        y = tokenizer.encode(f"The answer is: {example['answer']}", add_special_tokens=False) + [tokenizer.eos_token_id]
        first_value_token = next(n for n in range(len(y)) if tokenizer.decode(y[: n + 1]).strip()[14:])
        anchor = first_value_token - len(y) - 1

        teacher_ce += token_losses(run(lm, embed(lm, x + c + y))[0], c + y)
        with torch.no_grad():
            states = run(lm, embed(lm, x + c + y))[1]
        H_c.append(states[-1, len(x) - 1 : len(x) - 1 + len(c)])
        U_tea.append(states[:, anchor])

        inputs, latents, z = think(model, x, N)
        H_l.append(torch.cat(latents) if latents else None)
        Z.append(z)
        logits, states = run(lm, *inputs, model.markers.weight[1:], embed(lm, y))
        student_ce += token_losses(logits, y)
        U_stu.append(states[:, anchor])

    layers = zip(torch.stack(U_stu, dim=1), torch.stack(U_tea, dim=1), strict=True)
    distill = [F.smooth_l1_loss(student, teacher) / teacher.std() for student, teacher in layers]
    terms = {"ce_student": student_ce, "ce_teacher": teacher_ce, "distill": distill}
    return {name: sum(values) / len(values) for name, values in terms.items()}, H_l, H_c, Z


def readout_loss(logits, chains, beta):
    """`logits` holds an (N, V) matrix for each example. The project's own term, as its formula reads."""
    losses = []
    for rows, chain in zip(logits, chains, strict=True):
        C, N = len(chain), len(rows)
        for j, token in enumerate(chain):
            w = [math.exp(-beta * ((j + 0.5) / C - (i + 0.5) / N) ** 2) for i in range(N)]
            losses.append(-torch.log(sum(w[i] / sum(w) * rows[i].softmax(dim=0)[token] for i in range(N))))
    return sum(losses) / len(losses)


def g(head, H):
    hidden = F.linear(torch.cat(H), head.up.weight, head.up.bias)
    hidden = (hidden - hidden.mean(dim=0)) / torch.sqrt(hidden.var(dim=0, unbiased=False) + 1e-5)
    out = F.linear(F.relu(hidden * head.norm.weight + head.norm.bias), head.down.weight, head.down.bias)
    return (out / out.norm(dim=1, keepdim=True)).split([len(rows) for rows in H])


def pmps_losses(model, head, tokenizer, examples, N, t, T, alpha_max):
    """Every term of Algorithm 1, unweighted."""
    terms, H_l, H_c, _ = base_losses(model, tokenizer, examples, N)
    alpha = alpha_max / 2 * (1 + math.cos(math.pi * t / T))
    Z_l, Z_c = g(head, H_l), g(head, H_c)
    if head.prototypes is None:
        terms["c2l"], terms["l2c"] = cosine_losses(Z_l, Z_c, alpha)
    else:
        P = head.prototypes / head.prototypes.norm(dim=1, keepdim=True)
        terms["c2l"], terms["l2c"] = prototype_losses([Z @ P.T for Z in Z_l], [Z @ P.T for Z in Z_c], alpha)
    return terms
