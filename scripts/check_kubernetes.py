"""Check the pods of a RayJob against Kubernetes' schema, with no cluster and no network.

    python -m scripts.check_kubernetes cluster/rayjob.yaml

The fields around the pods are KubeRay's own, and are not checked.
"""

import sys
from pathlib import Path

import kubernetes_validate
import yaml

KUBERNETES_VERSION = "1.34"


def main() -> None:
    cluster = yaml.safe_load(Path(sys.argv[1]).read_text())["spec"]["rayClusterSpec"]
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    for group in groups:
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": group.get("groupName", "head")}}
        kubernetes_validate.validate(pod | group["template"], KUBERNETES_VERSION, strict=True)
    print(f"{len(groups)} pods pass the schema of Kubernetes {KUBERNETES_VERSION}")


if __name__ == "__main__":
    main()
