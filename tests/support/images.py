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
    """$BASE, or the real base, or a stand-in made from Debian's packages. It has a label of this run's, which all
    that is built on it inherits, so that exactly those images can be removed afterwards."""
    base, tag, label = os.environ.get("BASE", REAL_BASE), f"{name}-base", f"edgesteer.test={name}"
    cached, was_there = _build_cache(client), succeeds("docker", "image", "inspect", base)
    pulled = not was_there and succeeds("docker", "pull", base)
    try:
        if was_there or pulled:
            run("docker", "build", "--tag", tag, "-", input=f"FROM {base}\nLABEL {label}\n")
        else:
            _make_stand_in(tag, label)
        yield tag
    finally:
        for image in client.images.list(all=True, filters={"label": label}):
            with suppress(docker.errors.APIError):  # it went with an image on top of it
                image.remove(force=True)
        if pulled:
            succeeds("docker", "rmi", base)
        if layers := _build_cache(client) - cached:
            client.api.prune_builds(filters={"id": "|".join(layers)}, all=True)


def _make_stand_in(tag, label):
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
        changes = f"ENV SSL_CERT_FILE={_TRUST} PIP_CERT={_TRUST}", f"LABEL {label}"
        run("docker", "import", *(f"--change={change}" for change in changes), archive, tag)


def _build_cache(client):
    return {layer["ID"] for layer in client.df().get("BuildCache") or ()}
