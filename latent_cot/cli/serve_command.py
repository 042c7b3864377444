"""`latent-cot serve`: answer requests at an OpenAI-compatible endpoint."""

import socket
from collections.abc import Sequence
from importlib.util import find_spec

from ..errors import LatentCoTError
from .options import DTYPES, CommandParser, at_least


def _check_address(host: str, port: int) -> None:
    """Both servers would find this out only when they have loaded the model."""
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except (OSError, OverflowError) as error:
        raise LatentCoTError(f"Cannot listen on {host}:{port} ({error}). Choose another --port or --host.") from error


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("serve", epilog="Whatever follows -- goes to the server itself.")
    parser.add_argument("model", help="An export or a Hub id. Requests name the model in the same words.")
    parser.add_argument("--port", type=int, default=8000, help="Default: 8000.")
    parser.add_argument("--host", default="127.0.0.1", help="Default: 127.0.0.1, which only this machine can reach.")
    parser.add_argument("--engine", choices=["auto", "vllm", "transformers"], default="auto", help="Default: auto.")
    parser.add_argument("--dtype", choices=DTYPES, help="Default: that of the export.")
    parser.add_argument(
        "--max_request_bytes", type=at_least(1), help="Default: 64 KiB, and 16 for each of the model's positions."
    )
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    end = list(argv).index("--") if "--" in argv else len(argv)
    options = build_parser().read(argv[:end])
    more = list(argv[end + 1 :])
    _check_address(options.host, options.port)

    from ..serving.launching import server_for

    server = server_for(
        options.model, options.host, options.port, options.engine, options.dtype, options.max_request_bytes
    )
    if server.reason and "--continuous-batching" in more:
        raise LatentCoTError("--continuous-batching would skip the latents. Leave it out.")
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise LatentCoTError("The server's packages are missing. Run `pip install 'latent-cot[serve]'`.")
    because = f", because {server.reason}" if server.reason else ""
    print(
        f"Serving {options.model} at http://{options.host}:{options.port}/v1 with {server.name}{because}.", flush=True
    )
    server.take_over(more)
