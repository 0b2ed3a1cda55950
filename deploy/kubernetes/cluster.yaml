# Needs the Dask operator, and a Secret named flair-s3 (see docs/kubernetes.md).
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: flair
spec:
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: flair-dask:local
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB]
          envFrom:
            - secretRef:
                name: flair-s3
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: flair-dask:local
          args: [dask, scheduler]
          env:
            # A task is blamed for each worker that dies under it, and eviction is not its fault.
            - name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES
              value: "20"
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: flair
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
