"""Fails at once where the Hub's client would retry for a minute."""

from huggingface_hub import get_session, hf_hub_url, is_offline_mode, try_to_load_from_cache

TIMEOUT_SECONDS = 10


def check_reachable(repo: str, file: str, repo_type: str | None = None) -> None:
    """Raise `ConnectionError` if a repository's file is not cached, and no connection to the Hub can be made."""
    if is_offline_mode() or try_to_load_from_cache(repo, file, repo_type=repo_type) is not None:
        return
    url = hf_hub_url(repo, file, repo_type=repo_type)
    try:
        get_session().head(url, timeout=TIMEOUT_SECONDS)
    except Exception as error:  # By name, because the client's HTTP library is its own affair.
        if type(error).__name__ in ("ConnectError", "ConnectTimeout", "ProxyError"):
            raise ConnectionError(f"no connection: {error}") from error
