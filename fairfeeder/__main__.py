"""The command line as a process of its own."""

import atexit
import gc


def run() -> None:
    # Searching the libraries' objects for garbage, while importing and again at exit, would take
    # a sixth of a short command.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    from fairfeeder.cli import main

    main()


if __name__ == "__main__":
    run()
