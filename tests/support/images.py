"""A base image for the stack's Dockerfile, and the removal of all that was built on it."""

import os
import shutil
import ssl
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import docker

from tests.support.basics import need

REAL_BASE = "debian:bookworm-slim"
_TRUST = "/usr/local/share/host-ca.pem"
# As in Debian's own slim image, and for the same reason: installs are much quicker.
_DPKG = ["force-unsafe-io", *(f"path-exclude=/usr/share/{folder}/*" for folder in ("doc", "man", "locale"))]
_APT = ['Dir::Cache::pkgcache ""', 'Dir::Cache::srcpkgcache ""', 'Acquire::Languages "none"']
_HOSTS_APT = ("Acquire::Check-Valid-Until", "Acquire::Check-Date", "Acquire::http::Proxy")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def succeeds(*command):
    with suppress(subprocess.TimeoutExpired):
        return subprocess.run(command, capture_output=True, timeout=120, check=False).returncode == 0
    return False


def build_environment():
    """Prefers a `docker` that has BuildKit, which is much quicker: one with buildx, or one from before buildx."""
    for folder in os.get_exec_path():
        if (program := shutil.which("docker", path=folder)) and "--secret" in run(
            "sh", "-c", 'DOCKER_BUILDKIT=1 "$0" build --help || true', program
        ):
            return {"DOCKER_BUILDKIT": "1", "PATH": folder + os.pathsep + os.environ["PATH"]}
    return {}


@contextmanager
def base_image(client, name):
    """$BASE, or the real base, or a stand-in made from Debian's packages. Afterwards, nothing built on it is left."""
    images, cached = {image.id for image in client.images.list(all=True)}, _build_cache(client)
    base = os.environ.get("BASE", REAL_BASE)
    try:
        if not succeeds("docker", "image", "inspect", base) and not succeeds("docker", "pull", base):
            _make_stand_in(base := f"{name}-base")
        yield base
    finally:
        _remove_new(client, base, images)
        if layers := _build_cache(client) - cached:
            client.api.prune_builds(filters={"id": "|".join(layers)}, all=True)


def _make_stand_in(tag):
    """It reaches the package registries as this machine does: with its certificate authorities and apt options."""
    apt = [*_APT, *run("apt-config", "dump", *_HOSTS_APT).splitlines()]
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "base.tar")
        run(
            need("mmdebstrap"),
            "--variant=apt",
            "--skip=cleanup/apt/lists",
            *(f"--dpkgopt={option}" for option in _DPKG),
            *(f"--aptopt={option}" for option in apt),
            f"--customize-hook=upload {ssl.get_default_verify_paths().cafile} {_TRUST}",
            "bookworm",
            archive,
        )
        run("docker", "import", "--change", f"ENV SSL_CERT_FILE={_TRUST} PIP_CERT={_TRUST}", archive, tag)


def _build_cache(client):
    return {layer["ID"] for layer in client.df().get("BuildCache") or ()}


def _remove_new(client, base, known):
    """The images that stand on `base` and were not there before, newest first. That takes in unnamed build stages."""
    with suppress(docker.errors.ImageNotFound):
        layers = client.images.get(base).attrs["RootFS"]["Layers"]
        for image in client.images.list(all=True):
            if image.id not in known and image.attrs["RootFS"]["Layers"][: len(layers)] == layers:
                with suppress(docker.errors.APIError):  # it went with an image on top of it
                    image.remove(force=True)
