# A scheduler, workers and a driver. From the top of the repository:
#
#     mkdir -p outputs
#     SWC_USER=$(id -u):$(id -g) docker compose -f jobs/compose.yaml up --build --exit-code-from driver
#
# A Dask port runs whatever it is sent, so none is published, and the network is internal.
name: swc

x-common: &common
  image: swc-pipeline
  pull_policy: never
  user: ${SWC_USER:-1000:1000}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [dask]
  environment:
    OMP_NUM_THREADS: "1"
    OPENBLAS_NUM_THREADS: "1"
    NUMBA_NUM_THREADS: "1"

services:
  scheduler:
    <<: *common
    build: ..
    entrypoint: [dask, scheduler]
    command: [--port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *common
    entrypoint: [dask, worker]
    command: ["tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    volumes: ["kernels:/cache"]
    depends_on: [scheduler]
    deploy:
      replicas: ${SWC_WORKERS:-2}

  driver:
    <<: *common
    command:
      - run
      - +experiment=rc_network
      - run_dir=rc_network
      - cluster=remote
      - cluster.address=tcp://scheduler:8786
    volumes: ["../outputs:/results", "kernels:/cache"]
    depends_on: [worker]

networks:
  dask:
    internal: true

volumes:
  kernels:
