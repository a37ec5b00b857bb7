#!/bin/bash
# A one-node SLURM of your own on loopback, for trying the job scripts. Needs root and Debian's
# slurm-wlm, munge and libpmix-dev. It keeps everything in FOLDER and touches no system service.
#   slurm/private-cluster.sh start FOLDER && export SLURM_CONF=FOLDER/slurm.conf
#   slurm/private-cluster.sh stop FOLDER
set -euo pipefail
[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || { echo "usage: $0 start|stop FOLDER" >&2; exit 2; }
folder=$(realpath -m "$2")
export SLURM_CONF=$folder/slurm.conf

configure() {
    local ports
    read -ra ports < <(python3 -c 'import socket
print(*[s.getsockname()[1] for s in [socket.create_server(("127.0.0.1", 0)) for _ in "ab"]])')
    cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8
PartitionName=private Nodes=localhost Default=YES State=UP
CONF
}

# SLURM binds to the address of the host's name, so the daemons get "localhost" as theirs.
as_localhost() {
    unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@"
}

start() {
    mkdir -p "$folder"/{state,spool}
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    configure
    munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" --seed-file="$folder/munge.seed"
    as_localhost slurmctld
    as_localhost slurmd
    for _ in {1..60}; do
        [[ $(sinfo --noheader --format=%t) == idle ]] && return
        sleep 0.5
    done
    echo "SLURM did not come up: see the logs in $folder" >&2
    return 1
}

stop() {
    if timeout 10 scancel --partition=private; then
        for _ in {1..60}; do
            [[ -z $(squeue --noheader) ]] && break
            sleep 0.5
        done
    fi
    for daemon in slurmd slurmctld munged; do
        [[ -s $folder/$daemon.pid ]] || continue
        pid=$(<"$folder/$daemon.pid")
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]] || continue
        kill "$pid"
        timeout 10 tail --pid="$pid" --sleep-interval=0.1 -f /dev/null || kill -KILL "$pid" || true
    done
}

[[ $1 == start ]] && trap '(($? == 0)) || stop' EXIT
"$1"
