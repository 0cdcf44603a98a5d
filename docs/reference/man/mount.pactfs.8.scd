mount.pactfs(8)

# NAME

mount.pactfs - mount a pactfs image

# SYNOPSIS

*pactfs mount* [_IMAGE_] _DIR_ [*--create*] [*-f*] [*-o* _OPTION_,...]++
*mount -t pactfs* _IMAGE_ _DIR_ [*-o* _OPTION_,...]

# DESCRIPTION

Recovers the image if need be, starts a daemon for it, and returns when the
mount is usable. The daemon logs to syslog as *pactfs*. It unmounts and closes
the image on SIGTERM, SIGINT or SIGHUP.

A directory that *pactfs adopt* has made needs no _IMAGE_, and gets its own
options before those of *-o*.

The mount of a daemon that was killed is cleared first. The mount table shows the
image as the source and *fuse.pactfs* as the type.

*mount*(8) looks for its helper in /sbin only. After an install under a prefix
other than /usr, link mount.pactfs there.

# OPTIONS

These are for *pactfs mount*.

*--create*
	Make _IMAGE_ and _DIR_ if they are not there. An existing image is mounted
	as it is, and a block device is never formatted.

*-f*, *--foreground*
	Stay in the foreground, and log to standard error. The line
	"pactfs: _DIR_: mounted" says that the mount is ready.

*-o*, *--options* _OPTION_,...
	Mount options. It may be repeated; the last value counts.

# MOUNT OPTIONS

A _TIME_ is in seconds and may have a fraction, or ends in *ms*, *s*, *m*, *h*,
*d* or *w*. An _AGE_ must have such a unit, unless it is 0. A _SIZE_ is as in
*mkfs.pactfs*(8).

*sessions*=*shared*|*strict*
	With *shared*, the default, programs see each other's writes at once. With
	*strict* a file is locked from open to close, so nobody reads one that is
	half written, and the work of a writer that is killed is rolled back. A
	process blocks its own children too. Programs that share a file, such as
	SQLite and *tail -f*, need *shared*.

*scheduler*=*2pl*|*to*|*mvto*
	Keep transactions apart by two-phase locking (the default), timestamp
	ordering, or multiversion timestamp ordering.

*deadlock*=*detect*|*wait-die*|*wound-wait*
	Abort the youngest on a cycle (the default), one that would wait for an
	older one, or one that an older one would wait for. The timestamp
	schedulers always use *detect*.

*read_locks*=*yield*|*firm*
	With *yield*, the default, what *pactfs run* and *pactfs begin* have only
	read holds up no program outside, and they do not wait to read a file that
	is being written; nor can other users lock what they may not write. With
	*firm*, every lock is held to the end.

*lock_timeout*=_TIME_
	How long to wait for a lock; 30 by default. Then a transaction is aborted,
	and a change outside one gets EBUSY.

*stop_timeout*=_TIME_
	How long to go on serving programs that are writing, after SIGTERM,
	SIGINT or SIGHUP; 10 by default. The daemon stops sooner once nobody
	has written for a second, and at once on a second SIGINT. What is still
	open is rescued.

*commit_interval*=_TIME_
	How soon a commit becomes durable without *fsync*(2); 1 by default.

*max_session*=_TIME_
	Commit a file that has been open for writing this long, between two
	writes, which gives up its atomicity. 0, the default, never does.

*max_append*=_TIME_
	The same, but only for a file whose data has changed through O_APPEND
	alone, such as a log; 5 by default. Such a file also commits whenever
	another would be saved. With 0 it is treated like any other.

*save_interval*=_TIME_
	How soon the uncommitted changes of a file that is held open are saved,
	for *pactfs rescue* to find after a crash; 5 by default. With 0 they are
	saved only when the daemon stops.

*keep_rescued*=_AGE_
	How long a rescued file is kept. 0, the default, keeps it until it is
	applied or discarded.

*history*=*runs*|*all*|*off*
	What *pactfs undo* can take back: *pactfs run* and other transactions (the
	default), all work, or nothing. *off* forgets the entries that there are.

*history_age*=_AGE_
	How long an entry is kept; 7d by default. 0 sets no limit.

*history_size*=_SIZE_
	The most space that only the history may keep; at least 64K. The default is
	a quarter of what the host would have free without the history, and spares
	the newest command.

*cache_size*=_SIZE_
	The daemon's page cache; 128M by default, and at least 256K.

*max_size*=_SIZE_
	Raise the image's size limit for good. With *--create*, a new image's
	limit.

*poll*=_MICROSECONDS_
	How long the daemon looks for the next request before it sleeps; 100 by
	default. 0 saves processor time and slows small operations.

*notify*=*yes*|*no*
	Whether file watchers get *inotify*(7) events for what a commit changes;
	*yes* by default.

*ro*
	Write nothing to the image, which then only has to be readable.

*allow_other*
	Let other users in, under the files' permissions. Without it even root is
	kept out of a user's mount. A user other than root needs
	*user_allow_other* in /etc/fuse.conf.

*suid*, *dev*
	Honour set-user-ID bits and device files; for root only. The defaults are
	*nosuid* and *nodev*, also with *defaults*. *mount*(8) passes neither on, so
	there and in fstab write the next two.

*setuid*=*yes*|*no*, *devices*=*yes*|*no*
	The same, unless *nosuid* or *nodev* is given too.

*noexec*, *noatime*, *sync*, *nosymfollow*
	As in *mount*(8), like their opposites. The last is for root only.

*dirsync*
	Sets *commit_interval* to 0, so that each change starts for the disk at
	once. Only *fsync*(2) waits for it.

*context*, *fscontext*, *defcontext*, *rootcontext*
	As in *mount*(8); without SELinux they are dropped.

The options that speak to *mount*(8) or the init system, such as *defaults*,
*noauto*, *nofail* and *x-systemd.automount*, are accepted, as are the other
generic ones. *mount -N* mounts in another namespace.

# REMOUNTING

*mount -o remount,ro* _DIR_ makes every commit durable, and the mount read-only,
also for transactions and snapshots. It is refused while a file is open for
writing. The daemon keeps the image. A remount can also set *rw*, *noexec* and
their like, but no option of the daemon. It leaves *setuid* and *devices* as they
are, unless it names them.

# UNMOUNTING

*umount*(8) runs *umount.fuse.pactfs*, and so returns when the image is durable
and free. With *-l*, or while the filesystem is mounted elsewhere too, it does
not wait. After *-f*, files that were open for writing keep their old contents,
and *pactfs rescue* has what was written to them.

# EXIT STATUS

*pactfs mount* exits 0, 1 on failure, or 2 on a usage error. *mount.pactfs*
exits 0, 32 or 1, and succeeds if the image is mounted there already.

# FILES

A line of /etc/fstab:

	/srv/data.img /srv/data pactfs allow_other,nofail 0 0

# EXAMPLES

```
pactfs mount --create jobs.img jobs -o sessions=strict,max_size=10G
findmnt jobs
pactfs umount jobs
```

# SEE ALSO

*pactfs*(1), *mkfs.pactfs*(8), *fsck.pactfs*(8), *mount*(8), *fstab*(5)
