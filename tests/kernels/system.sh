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
    [[ -c /dev/fuse ]] || modprobe fuse
    modprobe -a autofs4 loop ext4 quota_v2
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
    as_user XDG_CONFIG_HOME=/home/user/of-this-shell pactfs adopt "$mine" --at-login -o stop_timeout=0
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

test_a_systemd_that_looks_elsewhere() {
    local setting=/etc/systemd/system/user@.service.d/elsewhere.conf
    printf '%s\n' '[Service]' Environment=XDG_CONFIG_HOME=/home/user/of-systemd >$setting
    systemctl daemon-reload
    systemctl restart user@1000
    as_user pactfs adopt "$mine" --at-login
    systemctl restart user@1000
    is_served_by_unit
    as_user pactfs eject "$mine"
    [[ -z $(find /home/user/{.config,of-systemd} -name 'pactfs*') ]]
    rm $setting
    systemctl daemon-reload
    systemctl restart user@1000
}

has_scheduled_snapshot() {
    (($(as_user pactfs snapshot list /home/user/project | grep -c auto-) > 0))
}

# The recipe of docs/guide/copies.md, with a shorter hour.
test_scheduled_snapshots() {
    local units=/home/user/.config/systemd/user
    as_user sh -ec "mkdir $units/snapshots.timer.d; cd; . /recipe
        printf '%s\n' [Timer] OnCalendar=*:*:0/5 AccuracySec=1 >$units/snapshots.timer.d/soon.conf
        pactfs snapshot delete project \$(ls project/.pactfs/snap)
        systemctl --user daemon-reload"
    eventually has_scheduled_snapshot
    as_user systemctl --user disable --now snapshots.timer
    eventually as_user pactfs umount /home/user/project
}

test_automount() {
    pactfs mkfs /srv/auto.img
    echo '/srv/auto.img /srv/auto pactfs noauto,x-systemd.automount 0 0' >/etc/fstab
    systemctl daemon-reload
    systemctl start srv-auto.automount
    timeout -s KILL 60 touch /srv/auto/file
    systemctl stop srv-auto.mount
    pactfs fsck /srv/auto.img
    timeout -s KILL 60 ls /srv/auto/file
    systemctl stop srv-auto.automount srv-auto.mount
    rm /etc/fstab
}

plan_boot_with() {
    printf '%s\n' '[Unit]' "Wants=basic.target remote-fs.target $1" >boot.target
    systemd-analyze verify --man=no boot.target 2>&1
}

# The network is brought up by an ordinary service, as NetworkManager is one.
test_network_disk() {
    cd /etc/systemd/system
    printf '%s\n' '[Unit]' Before=network-online.target '[Service]' Type=oneshot ExecStart=true \
        '[Install]' RequiredBy=network-online.target >net.service
    printf '%s\n' '[Mount]' What=tmpfs Type=tmpfs Options=_netdev >srv-net.mount
    systemctl enable net
    systemctl start srv-net.mount
    mkdir /srv/net/data
    pactfs adopt /srv/net/data --at-login
    cp pactfs-data-*.service written.service
    sed s/remote-fs.target/basic.target/ written.service >early.service
    pactfs eject /srv/net/data
    systemctl stop srv-net.mount
    [[ $(plan_boot_with written.service) != *cycle* && $(plan_boot_with early.service) == *cycle* ]]
}

test_quota() {
    local dir=/mnt/quota/data
    mkfs.ext4 -q -b 4096 -O quota -E root_owner=1000:1000 /tmp/quota 500M
    mount --mkdir -o loop,usrquota /tmp/quota ${dir%/*}
    setquota -u 1000 0 60M 0 0 ${dir%/*}
    as_user sh -c "mkdir $dir; head -c 20M /dev/zero >$dir/file"
    as_user pactfs adopt $dir 2>&1 | grep '40.0 MiB free for you'
    as_user rm $dir/file
    as_user pactfs adopt $dir
    (($(as_user df --output=avail -m $dir | tail -1) < 60))
    as_user pactfs umount $dir
    umount ${dir%/*}
}

test_casefolding() {
    mkfs.ext4 -q -O casefold /tmp/folding 64M
    mount --mkdir -o loop /tmp/folding /mnt/folding
    mkdir /mnt/folding/data
    chattr +F /mnt/folding/data
    pactfs adopt /mnt/folding/data 2>&1 | grep 'no longer ignore the case'
    pactfs umount /mnt/folding/data
    umount /mnt/folding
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

    sed 's/flags=(complain)//' /opt/apparmor/etc/apparmor.d/fusermount3 >/fusermount3
    load_profile /profile
    load_profile /fusermount3
    as_user pactfs umount $dir
    restricted pactfs mount $dir.img $dir
    restricted LD_PRELOAD=libc.so.6 pactfs run $dir -- sh -ec "test -n \"\$LD_PRELOAD\"
        pactfs run $dir -- cp /proc/self/attr/apparmor/current $dir/f"
    [[ $(as_user cat $dir/f) == unconfined ]]
    as_user setpriv --no-new-privs pactfs run $dir -- sh -c "echo changed >$dir/f"
    as_user setpriv --no-new-privs pactfs show $dir 2 --patch | grep +changed
    as_user pactfs status -v $dir | grep 'tells_forced_unmount *yes'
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
    test_a_systemd_that_looks_elsewhere
    test_scheduled_snapshots
    test_automount
    (test_network_disk)
    test_quota
    test_casefolding
    test_apparmor
    prepare_shutdown
else
    status=0
    check_shutdown >$port 2>&1 || status=$?
    echo "the tests exited $status" >/dev/kmsg
    stty raw <$port # waits until all has been sent
fi
