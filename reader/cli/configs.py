"""`mimo-reader configs`."""

from typing import TYPE_CHECKING, Annotated

import typer

from reader.cli.options import JsonOption, SetOption
from reader.cli.output import print_json

if TYPE_CHECKING:
    from hw_configs import Config


def configs(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME|FILE]", help="The configuration to print.")
    ] = None,
    config: Annotated[
        str | None, typer.Option("--config", metavar="NAME|FILE", help="The same, as a flag.")
    ] = None,
    set_: SetOption = None,
    json: JsonOption = False,
) -> None:
    """List the profiles, or print one configuration in full."""
    from hw_configs import load_config, profiles
    from hw_configs.render import to_toml

    if name or config or set_:
        loaded = load_config(name or config or "sim-lab", set_)
        _check_frame(loaded)
        if json:
            print_json(loaded.model_dump())
        else:
            print(to_toml(loaded), end="")
    elif json:
        print_json({"profiles": [{"name": n, "description": d} for n, d in profiles().items()]})
    else:
        for profile, description in profiles().items():
            print(f"{profile:<12} {description}")


def _check_frame(config: "Config") -> None:
    from reader.layouts import layout_for

    if config.tags.kind == "beacon":
        layout_for(config)
