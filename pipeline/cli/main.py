"""The entry point: dispatch a command, and turn every expected failure into one message and an exit status."""

import signal
from collections.abc import Sequence

from pipeline.cli.arguments import Arguments, help_text, parse
from pipeline.cli.output import show
from pipeline.errors import InputError, PipelineError
from pipeline.runtime.signals import unwind_on_sigterm


def main(words: Sequence[str]) -> int:
    try:
        with unwind_on_sigterm():
            return _dispatch(parse(words))
    except PipelineError as error:
        show(f"Error: {error}", error=True)
        return error.exit_status
    except MemoryError:
        show("Error: out of memory. Raise epsilon, or use a larger machine.", error=True)
        return 1
    except KeyboardInterrupt as stop:
        show(
            "Stopped. Finished work is kept: the same command, with this run's run_dir, resumes it.",
            error=True,
        )
        return int(getattr(stop, "exit_status", 128 + signal.SIGINT))


def _dispatch(arguments: Arguments) -> int:
    """Each command imports what it needs, so that the light ones start at once."""
    if arguments.help or arguments.command is None:
        show(help_text(), error=not arguments.help)
        return 0 if arguments.help else InputError.exit_status
    if arguments.cfg is not None:
        return _show_config(arguments)
    if arguments.multirun:
        if arguments.command != "run":
            raise InputError("--multirun belongs to the command run.")
        from pipeline.cli.sweep.command import sweep_command

        return sweep_command(arguments)

    from pipeline.cli.composition import composed, key_of
    from pipeline.cli.config import Config

    config = Config.of(composed(arguments, arguments.overrides))
    if arguments.command == "sample-size":
        from pipeline.cli.sample_size import sample_size_command

        return sample_size_command(config.scenario)

    from pipeline.cli import commands

    table = {
        "run": commands.run_command,
        "validate": commands.validate_command,
        "report": commands.report_command,
        "verify": commands.verify_command,
        "support": commands.support_command,
    }
    return table[arguments.command](config, [key_of(word) for word in arguments.overrides])


def _show_config(arguments: Arguments) -> int:
    import yaml

    from pipeline.cli.composition import composed

    keys = composed(arguments, arguments.overrides, with_hydra=arguments.cfg != "job")
    part = arguments.package or ("hydra" if arguments.cfg == "hydra" else None)
    if part is not None and part not in keys:
        raise InputError(f"--package {part} is no part of the config.")
    show(yaml.safe_dump(keys if part is None else keys[part], sort_keys=False, allow_unicode=True).rstrip())
    return 0
