# shellcheck shell=bash
# Sourced by the other scripts: one server and one mount over loopback, in a temporary directory.

# Makes $work, and has the script clean up after itself. $programs says where the binaries are.
prepare_loopback() {
    work=$(mktemp -d -t mfs.XXXXXX)
    mount=$work/mount
    server='' daemon=''
    mkdir "$mount"
    trap clean_up EXIT
    trap 'echo; exit 130' INT TERM HUP
}

# serve_and_mount DIR: sets $server and $daemon to the ids of the processes.
serve_and_mount() {
    local ticket
    start server "${programs:?}/mfs-server" serve "$1" --listen 127.0.0.1:0 --state "$work/server-state"
    ticket=$("$programs/mfs-server" invite laptop --address "${first_line##* }" --state "$work/server-state")
    start daemon "$programs/mfs" mount "$ticket" "$mount" --state "$work/laptop-state" --foreground
}

# start VARIABLE COMMAND...: starts it out of Ctrl-C's reach, and waits for its first line.
start() {
    local variable=$1 log=$work/$1.log ready=$work/$1.ready
    shift
    mkfifo "$ready"
    setsid "$@" < /dev/null > "$ready" 2> "$log" &
    printf -v "$variable" %s $!
    if ! read -r first_line < "$ready"; then
        cat "$log" >&2
        printf -v "$variable" ''
        exit 1
    fi
}

# Saves that the server does not have yet are in $work, which then must stay.
clean_up() {
    trap '' INT TERM HUP
    local is_delivered=true
    [[ ! $server ]] || kill -CONT "$server" 2> /dev/null || true
    if [[ $daemon ]]; then
        if mountpoint -q "$mount"; then "$programs/mfs" sync "$mount" || is_delivered=false; fi
        kill "$daemon" 2> /dev/null || true
        wait "$daemon" || is_delivered=false
    fi
    if [[ $server ]]; then
        kill "$server" 2> /dev/null || true
        wait "$server" || true
    fi
    if $is_delivered; then
        chmod -R u+rwX "$work"
        rm -rf --one-file-system "$work"
    else
        fusermount3 -quz "$mount" || true
        echo "Kept $work. To get unsent work out: mfs rescue $work/laptop-state DIR" >&2
    fi
}

# Builds the two programs, and sets $programs, unless MFS_PROGRAMS names a directory that has them.
build_programs() {
    programs=${MFS_PROGRAMS:-}
    [[ ! $programs ]] || return 0
    cargo build --locked --release --package mfs-server --package mfs-client
    programs=$(realpath "${CARGO_TARGET_DIR:-target}/release")
}
