apiVersion: batch/v1
kind: Job
metadata:
  name: flair-fit
spec:
  # Each retry resumes. The back-off outlasts the two-minute lease of a pod that was lost.
  backoffLimit: 10
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: fit
          image: flair-dask:local
          args:
            - flair-dask
            - fit
            - s3://my-bucket/survey.zarr
            - --formula=~ ph + site
            - --out=s3://my-bucket/fit.zarr
            - --scheduler=tcp://flair-scheduler:8786
          envFrom:
            - secretRef:
                name: flair-s3
          resources:
            requests: {cpu: "1", memory: 4Gi}
