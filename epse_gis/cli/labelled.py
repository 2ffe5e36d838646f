"""`epse run` and `epse check`, pointed at the copy of a sample that holds the labels."""

from argparse import Namespace

from epse_gis.cli import jobs
from epse_gis.cli.parser import given_options
from epse_gis.errors import collect_warnings
from epse_gis.sampling.labels import with_labelled_copy
from epse_gis.settings.loading import load_settings


def run(arguments: Namespace) -> None:
    jobs.run(_pointed(arguments))


def check(arguments: Namespace) -> None:
    jobs.check(_pointed(arguments))


def _pointed(arguments: Namespace) -> Namespace:
    options = given_options(arguments)
    with collect_warnings():  # the job reports what is wrong with its options
        settings = load_settings(arguments.project, options, problems=[])
    if (plots := with_labelled_copy(settings, options).plots) != settings.plots:
        arguments.plots = plots
    return arguments
