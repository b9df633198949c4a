"""The `volagg` command. Each subcommand is imported only when it runs, so that help is quick."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from stream_volagg.cli.config import ConfigReader

COMMANDS = {
    "demo": "Run the service on real stock returns, with no file and no network.",
    "replay": "Forecast from files of levels, prices, returns or ticks.",
    "evaluate": "Score models against each other on your data.",
    "sweep": "Score a grid of books and settings, locally or on a cluster.",
    "serve": "Take live events and publish each forecast.",
    "feed": "Play files into a running service.",
    "watch": "Show a service's forecasts as they arrive.",
    "status": "Show how a running service is doing.",
    "keys": "Make a key pair for encrypted connections.",
    "audit": "Replay a service's journal to check what it published.",
}


def build_app() -> App:
    app = App(
        name="volagg",
        help="Forecast covariance matrices from a stream of market data.",
        config=ConfigReader(tuple(COMMANDS)),
        default_parameter=Parameter(negative_iterable=(), negative_none=()),
        result_action="return_value",
    )
    for position, (name, summary) in enumerate(COMMANDS.items()):
        app.command(f"stream_volagg.cli.{name}:{name}", name=name, help=summary, sort_key=position)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 130 for Ctrl-C."""
    if arguments is None:
        # Collecting numba's many objects as the process ends is a large part of a short run.
        atexit.register(gc.freeze)
    try:
        status = build_app()(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (CycloptsError, ValueError, OSError) as error:
        from stream_volagg.cli.display import print_error

        print_error(error)
        return 2
    return status if isinstance(status, int) else 0


if __name__ == "__main__":
    sys.exit(main())
