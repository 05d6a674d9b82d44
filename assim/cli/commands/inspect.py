"""Print what assim makes of a model's files, or of a file of observations."""

from argparse import ArgumentParser, Namespace

from assim.cli.commands import add_model_flags, roles_of


def configure(command: ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="one member's files, a quoted pattern, or observations")
    add_model_flags(command)
    add("--member-dim", default="member", metavar="NAME", help="the members' dimension (default: member)")
    add(
        "--as",
        dest="kind",
        choices=["model", "observations"],
        help="what the files are, if that is misjudged",
    )


def execute(arguments: Namespace) -> None:
    from assim.api.inspection import inspect_files

    reading = arguments.member_dim, arguments.grid, arguments.conventions, roles_of(arguments)
    print(*inspect_files(arguments.files, arguments.kind, *reading), sep="\n")
