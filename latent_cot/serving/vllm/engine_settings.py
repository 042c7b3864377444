"""Sets an engine up for latents when it loads an export, or refuses it."""

from vllm.config import AttentionConfig, VllmConfig
from vllm.model_executor.models.config import VerifyAndUpdateConfig
from vllm.platforms import current_platform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from ...errors import LatentCoTError
from ...portable import LatentCoTConfig
from ..vllm_support import installed_version, unsupported_reason
from .requests import PLACEHOLDERS

# Greedy, as `generate_latent` is, whatever the backbone's makers chose for chatting.
SAMPLING = {"temperature": 0.0, "top_p": 1.0, "top_k": 0, "min_p": 0.0, "repetition_penalty": 1.0}


# On some GPUs vLLM would take FlashInfer, whose metadata has no block table.
BACKENDS = ("FLASH_ATTN", "TRITON_ATTN", "FLEX_ATTENTION", "CPU_ATTN", "ROCM_ATTN", "ROCM_AITER_FA")


def choose_attention(settings: AttentionConfig, is_cuda: bool, capability: int | None) -> None:
    """See to it that the attention backend tells each request's blocks, in which the latents' states are kept."""
    for backend in filter(None, [settings.backend, *getattr(settings, "backend_per_kind", {}).values()]):
        if backend.name not in BACKENDS:
            raise LatentCoTError(f"Latents cannot run on {backend.name}. Use --attention-backend TRITON_ATTN.")
    # On Ampere, Ada and Hopper vLLM prefers FLASH_ATTN, and in float32 it takes TRITON_ATTN.
    if settings.backend is None and is_cuda and capability not in (8, 9):
        settings.backend = AttentionBackendEnum.TRITON_ATTN


def _check(engine: VllmConfig) -> None:
    model = engine.model_config
    parallel = engine.parallel_config
    reason = unsupported_reason(model.hf_config, installed_version())
    if reason:
        raise LatentCoTError(f"vLLM cannot serve this model: {reason}. `latent-cot serve` picks a server that can.")
    if engine.use_v2_model_runner:
        raise LatentCoTError("Latents need vLLM's model runner V1. Set VLLM_USE_V2_MODEL_RUNNER=0.")
    untested = {
        "speculative_config": engine.speculative_config,
        "kv_transfer_config": engine.kv_transfer_config,
        "kv_offloading_size": engine.cache_config.kv_offloading_size,
        "enable_lora": engine.lora_config,
        "enable_prompt_embeds": model.enable_prompt_embeds,
        "quantization": model.quantization,
        "skip_tokenizer_init": model.skip_tokenizer_init,
        "runner=pooling": model.runner_type != "generate",
        "model_impl=transformers": model.model_impl == "transformers",
        "tensor_parallel_size": parallel.tensor_parallel_size > 1,
        "pipeline_parallel_size": parallel.pipeline_parallel_size > 1,
        "data_parallel_size": parallel.data_parallel_size > 1,
        "async_scheduling": engine.scheduler_config.async_scheduling,
        "scheduler_cls": engine.scheduler_config.scheduler_cls,
        "enable_chunked_prefill=False": not engine.scheduler_config.enable_chunked_prefill,
    }
    for name, is_set in untested.items():
        if is_set:
            raise LatentCoTError(f"vLLM's {name} was not tested with latents, or cannot work with them. Leave it out.")


class EngineSettings(VerifyAndUpdateConfig):
    """vLLM calls this once, when it has read the user's settings."""

    @staticmethod
    def verify_and_update_config(vllm_config: VllmConfig) -> None:
        """Check the settings, and put the scheduler, the placeholders and the forced prefix in."""
        config = vllm_config.model_config.hf_config
        if not isinstance(config, LatentCoTConfig):
            # `trust_remote_code` has loaded the export's own class, which the hooks would not know.
            vllm_config.model_config.hf_config = LatentCoTConfig.from_dict(config.to_dict())
        _check(vllm_config)
        is_cuda = current_platform.is_cuda()
        capability = current_platform.get_device_capability() if is_cuda else None
        choose_attention(vllm_config.attention_config, is_cuda, capability and capability.major)
        from .hooks import LatentScheduler, hook_requests

        model = vllm_config.model_config
        vllm_config.scheduler_config.scheduler_cls = LatentScheduler
        vllm_config.scheduler_config.async_scheduling = False
        # A captured graph would replay the step that swaps a latent in.
        model.enforce_eager = True
        model.model_arch_config.vocab_size += PLACEHOLDERS
        model.logits_processors = [*(model.logits_processors or []), f"{__package__}.answer_prefix:AnswerPrefix"]
        model.override_generation_config = SAMPLING | model.override_generation_config
        hook_requests()
