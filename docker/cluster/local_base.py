"""A base image for a machine that can pull none: its own Debian release, and the libraries.

All of it is imported as one layer, because without kernel overlays Docker walks the whole file
system for each step of a Dockerfile.
"""

import os
import platform
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from .tools import (
    CHECKOUT,
    PIP,
    ClusterError,
    call,
    digest,
    has_image,
    project,
    say,
    succeeds,
)
from .users import image_user_id

LOCAL_BASE = "detvr-mpi-base"
VENV = "/opt/detvr"

_DEBIAN_PACKAGES = "iproute2,libstdc++6,openssh-client,openssh-server,python3"
_PREPARE = CHECKOUT / "docker" / "prepare.sh"
_LABEL = "detvr.ingredients"
_SETTINGS = (
    f"ENV PATH={VENV}/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "USER detvr",
    "WORKDIR /job",
    'CMD ["mpirun", "-n", "21", "detvr", "run"]',
)
_LEFT_OUT = (
    *("dev/*", "tmp/*", "var/cache/apt/*", "var/lib/apt/lists/*"),
    *("usr/share/info/*", "usr/share/locale/*", "usr/share/man/*", "*/scipy/*/tests"),
)
# The libraries whose version can change the last bit of a result.
_ARITHMETIC = ("numpy", "scipy")


def make_base() -> None:
    """Make LOCAL_BASE, unless it was made from the same ingredients."""
    requirements = _requirements()
    python = "{}.{}".format(*sys.version_info)
    user_id = image_user_id()
    ingredients = digest([requirements, _DEBIAN_PACKAGES, _PREPARE.read_bytes(), user_id, python])
    if has_image(LOCAL_BASE, f"label={_LABEL}={ingredients}"):
        return
    release, mirror = _find_debian(python)
    say(f"making the base image {LOCAL_BASE} from Debian {release}, which takes a minute or two")
    with TemporaryDirectory() as folder:
        root, archive = Path(folder, "root"), Path(folder, "base.tar")
        wheels = Path(folder, "wheels")
        download = (*PIP, "download", "--only-binary=:all:", "--dest", wheels, "pip", *requirements)
        with ThreadPoolExecutor() as pool:
            downloading = pool.submit(call, *download)
            _bootstrap(root, release, mirror)
            downloading.result()
        _install(root, wheels.rename(root / "tmp" / "wheels"))
        excluded = [f"--exclude=./{pattern}" for pattern in _LEFT_OUT]
        call("tar", "--create", "--file", archive, "--directory", root, *excluded, ".")
        changes = [f"--change={line}" for line in (*_SETTINGS, f"LABEL {_LABEL}={ingredients}")]
        call("docker", "import", *changes, archive, LOCAL_BASE)


def _requirements() -> list[str]:
    """With pins to what this Python has, so that a run here and one there agree to the bit."""
    declared = project()["project"]
    pins = [
        f"{name}=={found.version}"
        for name in _ARITHMETIC
        for found in list(metadata.distributions(name=name))[:1]
    ]
    return [*declared["dependencies"], *declared["optional-dependencies"]["mpich"], *pins]


def can_make_base() -> bool:
    return os.getuid() == 0 and Path("/etc/debian_version").exists()


def _find_debian(python: str) -> tuple[str, str]:
    """This machine's release and a mirror of it, if a base can be made from them."""
    if not can_make_base():
        raise ClusterError(
            "making a base image needs root on a Debian machine; run this with sudo, or name a "
            "Debian image that Docker has or can pull with --base"
        )
    succeeds("apt-get", "update")  # Sources other than Debian's may fail.
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    query = ["--format", "$(REPO_URI)", "Origin: Debian", f"Codename: {release}"]
    mirrors = call("apt-get", "indextargets", *query).split()
    if not mirrors:
        raise ClusterError(f"apt reaches no mirror of Debian {release}; see `apt-get update`")
    if f"\nVersion: {python}." not in call("apt-cache", "show", "python3"):
        raise ClusterError(
            f"the python3 of Debian {release} cannot use the wheels of this Python "
            f"{platform.python_version()}; run this with /usr/bin/python3"
        )
    return release, mirrors[0]


def _debootstrap(folder: Path) -> list[object]:
    """The command. If it is not installed, its package is unpacked in the folder."""
    if shutil.which("debootstrap"):
        return ["debootstrap"]
    call("env", f"--chdir={folder}", "apt-get", "download", "debootstrap")
    call("dpkg-deb", "--extract", *folder.glob("debootstrap_*.deb"), folder)
    scripts = folder / "usr" / "share" / "debootstrap"
    return ["env", f"DEBOOTSTRAP_DIR={scripts}", "sh", folder / "usr" / "sbin" / "debootstrap"]


def _bootstrap(root: Path, release: str, mirror: str) -> None:
    # Otherwise dpkg waits for the disk after every file.
    dpkg_options = root / "etc" / "dpkg" / "dpkg.cfg.d" / "unsafe-io"
    dpkg_options.parent.mkdir(parents=True)
    dpkg_options.write_text("force-unsafe-io\n")
    options = ["--variant=minbase", f"--include={_DEBIAN_PACKAGES}"]
    # With mounts of its own, so that none is left in the folder if it is interrupted.
    call("unshare", "--mount", *_debootstrap(root.parent), *options, release, root, mirror)
    dpkg_options.unlink()


def _install(root: Path, wheels: Path) -> None:
    inside = ("chroot", root, "env", "--ignore-environment", "PATH=/usr/sbin:/usr/bin:/sbin:/bin")
    shutil.copy(_PREPARE, root / "tmp")
    call(*inside, "sh", f"/tmp/{_PREPARE.name}", image_user_id(), "--without-pip")
    files = [f"/{wheel.relative_to(root)}" for wheel in sorted(wheels.iterdir())]
    (pip,) = (file for file in files if Path(file).name.startswith("pip-"))
    files.remove(pip)
    python = (*inside, f"{VENV}/bin/python")
    call(*python, f"{pip}/pip", "install", "--no-index", "--no-deps", "--no-compile", *files)
    # The containers are read-only, so what is not compiled now is compiled at every start.
    call(*python, "-m", "compileall", "-q", "-x", "/tests/", f"{VENV}/lib")
