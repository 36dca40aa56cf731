"""The `scanner-sim` command's entry, which handles Ctrl-C before any library is loaded."""

from protocol.support.process import run_interruptibly


def _command() -> None:
    from scanner_sim.cli import main

    main()


def run() -> None:
    run_interruptibly(_command)


if __name__ == "__main__":
    run()
