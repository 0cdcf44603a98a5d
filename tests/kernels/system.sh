#!/bin/bash
# The first process of the guest of tests/kernels/system. systemd runs it again as a service, and
# once more when everything else has been shut down.
set -eu
export PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8

port=/dev/ttyS1
mine='/home/user/my "project" %h $x'

boot() {
    mkdir -p /dev /proc /run /sys /tmp /srv /home/user /etc/systemd/system/user@.service.d \
        /usr/lib/systemd/system-shutdown
    mount -t devtmpfs devtmpfs /dev
    mount -t proc proc /proc
    modprobe fuse
    chmod 666 /dev/fuse
    chmod u+s /usr/bin/fusermount3
    ln -s /proc/mounts /etc/mtab
    ln -s /init /usr/lib/systemd/system-shutdown/check
    echo user:x:1000:1000::/home/user:/bin/sh >>/etc/passwd
    echo user:x:1000: >>/etc/group
    chown user: /home/user
    echo 0123456789abcdef0123456789abcdef >/etc/machine-id

    # There is no logind here, nor PAM, so a login is the start of the user's systemd.
    cd /etc/systemd/system
    printf '%s\n' '[Service]' PAMName= Environment=XDG_RUNTIME_DIR=/run/user/%i \
        >user@.service.d/bare.conf
    printf '%s\n' '[Service]' Type=oneshot RemainAfterExit=yes \
        'ExecStart=install -d -m 700 -o %i /run/user/%i' >user-runtime-dir@.service
    printf '%s\n' '[Unit]' Requires=basic.target SuccessAction=reboot FailureAction=reboot \
        '[Service]' Type=oneshot 'ExecStart=/init test' >tests.service
    stty raw <$port
    echo "booted $(uname -r) $(getconf PAGESIZE)" >$port
    exec /lib/systemd/systemd --unit=tests.service
}

as_user() {
    setpriv --reuid=1000 --regid=1000 --clear-groups \
        env HOME=/home/user XDG_RUNTIME_DIR=/run/user/1000 "$@"
}

eventually() {
    for _ in $(seq 100); do "$@" && return; sleep 0.3; done
    return 1
}

# An ordinary service that knows nothing of the mount. It keeps a file open, and is slow to stop.
write_writer() {
    printf '%s\n' '#!/bin/sh' "exec 3<> '$2/state'" 'cat <&3 >/dev/null; echo started >&3' \
        "trap 'sleep 4; echo stopped >&3; exit' TERM" 'while sleep 0.2; do :; done' >"$1.sh"
    chmod +x "$1.sh"
    printf '%s\n' '[Service]' "ExecStart=$1.sh" KillMode=mixed '[Install]' WantedBy=default.target \
        >"$1.service"
}

daemon_of_mine() {
    as_user pactfs status "$mine" 2>/dev/null | sed -n 's/^Mounted:.*daemon \([0-9]*\).*/\1/p'
}

is_served_by_unit() {
    grep -qs 'pactfs-my.*\.service' "/proc/$(daemon_of_mine)/cgroup"
}

has_lines() {
    [[ $(as_user cat "$mine/state" | tr '\n' ' ') == "$1 " ]]
}

# With stop_timeout=0, only the order of the units lets the writer finish.
test_logins() {
    systemctl start user@1000
    as_user mkdir "$mine"
    as_user pactfs adopt "$mine" --at-login -o stop_timeout=0
    is_served_by_unit
    write_writer /home/user/.config/systemd/user/writer "$mine"
    as_user systemctl --user enable --now writer
    eventually has_lines started

    systemctl stop user@1000
    [[ -e $mine/NOT-MOUNTED.txt ]]
    systemctl start user@1000
    eventually has_lines 'started stopped started'
    as_user systemctl --user disable --now writer

    as_user pactfs sync "$mine"
    kill -9 "$(daemon_of_mine)"
    eventually is_served_by_unit
    as_user pactfs umount "$mine"
    as_user pactfs mount "$mine"
    is_served_by_unit
    as_user pactfs eject "$mine"
    has_lines 'started stopped started stopped'
    [[ -z $(find /home/user/.config -name 'pactfs*') ]]
}

load_profile() {
    local top=/opt/apparmor
    "$top"/usr/lib/*/ld-linux* --library-path "$(echo $top/usr/lib/*-gnu)" \
        $top/sbin/apparmor_parser --config-file=/dev/null --base $top/etc/apparmor.d \
        -I $top/etc/apparmor.d --skip-cache --replace "$1"
}

restricted() {
    as_user sh -c 'echo exec restricted >/proc/self/attr/apparmor/exec; exec env "$@"' sh "$@"
}

# Debian's kernels lack Ubuntu's switch, so a profile that allows all but userns stands for it.
test_apparmor() {
    mkdir -p /opt/apparmor/etc/apparmor.d/tunables/{home,xdg-user-dirs}.d
    echo 'abi <abi/4.0>, profile restricted flags=(attach_disconnected) {
        /{,**} rwlkm, /** pix, capability, mount, umount, network, unix, signal, ptrace,
    }' >/restricted
    load_profile /restricted
    local dir=/home/user/plain status=0
    as_user pactfs mount --create $dir.img $dir
    restricted pactfs run $dir -- touch $dir/f || status=$?
    ((status == 125))

    load_profile /profile
    as_user pactfs umount $dir
    restricted pactfs mount $dir.img $dir
    restricted LD_PRELOAD=libc.so.6 pactfs run $dir -- sh -ec "test -n \"\$LD_PRELOAD\"
        pactfs run $dir -- cp /proc/self/attr/apparmor/current $dir/f"
    [[ $(as_user cat $dir/f) == unconfined ]]
    as_user pactfs status $dir | grep 'tells_forced_unmount *yes'
    restricted pactfs umount $dir
    restricted pactfs adopt "$mine"
    restricted pactfs eject "$mine"
}

prepare_shutdown() {
    mkdir /srv/data
    pactfs adopt /srv/data --at-login -o stop_timeout=0
    write_writer /etc/systemd/system/writer /srv/data
    systemctl start writer
    eventually grep -q started /srv/data/state
    touch /passed
}

check_shutdown() {
    [[ -e /passed ]] && pactfs fsck /srv/.data.pactfs/image --json | grep '"commits_redone": 0' &&
        pactfs export /srv/.data.pactfs/image /run/copy && grep stopped /run/copy/state
}

if (($$ == 1)); then
    boot
elif [[ $1 == test ]]; then
    exec >$port 2>&1
    trap '(($?)) && journalctl -n 60 --no-pager' EXIT
    set -x
    test_logins
    test_apparmor
    prepare_shutdown
else
    status=0
    check_shutdown >$port 2>&1 || status=$?
    echo "the tests exited $status" >/dev/kmsg
    stty raw <$port # waits until all has been sent
fi
