"""Check the Dockerfile and the manifests without a container engine or a cluster.

Needs flair-dask's dev extra. It fetches the dask-kubernetes wheel with pip, for its CRD.
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from flair_dask.cli.parser import build_parser

HERE = Path(__file__).parent
MANIFESTS = ("cluster.yaml", "fit-job.yaml")
OPERATOR = "dask-kubernetes==2026.3.0"
CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def fetch_crd() -> dict[str, Any]:
    """Read from the wheel: installing it would bring a whole Kubernetes client."""
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "--dest", folder]
        subprocess.run([sys.executable, "-m", "pip", *download, OPERATOR], check=True)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            return yaml.safe_load(wheel.read(CRD))["spec"]


def check_against_crd(cluster: dict[str, Any], crd: dict[str, Any]) -> None:
    schemas = {f"{crd['group']}/{each['name']}": each["schema"] for each in crd["versions"]}
    if cluster["kind"] != crd["names"]["kind"]:
        sys.exit(f"cluster.yaml holds a {cluster['kind']}, not a {crd['names']['kind']}.")
    schema = schemas[cluster["apiVersion"]]["openAPIV3Schema"]
    jsonschema.validate(cluster["spec"], closed(schema["properties"]["spec"]))


def closed(schema: Any) -> Any:
    """Refuse unknown fields, which Kubernetes would drop silently."""
    if not isinstance(schema, dict):
        return schema
    nested = {key: closed(value) for key, value in schema.items()}
    return {"additionalProperties": False} | nested if "properties" in schema else nested


def made_by_operator(cluster: dict[str, Any]) -> list[dict[str, Any]]:
    """The pods and the service, as plain resources that Kubernetes' own schemas can check."""
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    parts = [("Pod", scheduler["spec"]), ("Pod", worker["spec"]), ("Service", scheduler["service"])]
    return [
        {"apiVersion": "v1", "kind": kind, "metadata": cluster["metadata"], "spec": spec}
        for kind, spec in parts
    ]


def check_fit_command(job: dict[str, Any], cluster: dict[str, Any]) -> None:
    _, *arguments = job["spec"]["template"]["spec"]["containers"][0]["args"]
    address = f"tcp://{cluster['metadata']['name']}-scheduler:8786"
    if build_parser().parse_args(arguments).client != address:
        sys.exit(f"fit-job.yaml must give --scheduler={address}.")


def main() -> None:
    cluster, job = (yaml.safe_load((HERE / name).read_text()) for name in MANIFESTS)
    subprocess.run(["hadolint", HERE / "Dockerfile"], check=True)
    check_against_crd(cluster, fetch_crd())
    with tempfile.TemporaryDirectory() as folder:
        resources = Path(folder, "resources.yaml")
        resources.write_text(yaml.safe_dump_all([job, *made_by_operator(cluster)]))
        subprocess.run(["kubernetes-validate", "--strict", resources], check=True)
    check_fit_command(job, cluster)
    print("The Dockerfile and the manifests are valid.")


if __name__ == "__main__":
    main()
