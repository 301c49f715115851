"""Installed as `deployments.entrypoints`, the name that release 0.1.0 gave its deployments."""

from fairfeeder.deployments.entrypoints import *  # noqa: F403
