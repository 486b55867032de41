"""The `fem-oed` command, and `python -m fem_oed`."""

import sys

from fem_oed.runtime.stack import require_stack


def main() -> None:
    """Run the command, or say what is missing."""
    try:
        require_stack()
    except ImportError as error:
        sys.exit(f"Error: {error}")
    from fem_oed.cli import run

    run()


if __name__ == "__main__":
    main()
