"""``python -m kaa_ray`` is the ``kaa-ray`` command."""

from kaa_ray.cli.main import main

main()
