pactfs(1)

# NAME

pactfs - a transactional filesystem in one image file

# SYNOPSIS

Start and stop:

*pactfs adopt* _DIR_ [*--at-login*] [*-o* _OPTION_,...]++
*pactfs eject* _DIR_++
*pactfs mkfs* _IMAGE_ [*--max-size* _SIZE_] [*--from* _DIR_] [*--force*]++
*pactfs mount* [_IMAGE_] _DIR_ [*--create*] [*-f*] [*-o* _OPTION_,...]++
*pactfs umount* [_DIR_] [*--force*]

Make a change all or nothing:

*pactfs run* [_DIR_] [_OPTION_...] *--* _COMMAND_...++
*pactfs begin* [_DIR_] [_OPTION_...]++
*pactfs diff* [_DIR_] _FROM_ [_TO_] [*--patch*|*--stat*] [[*--*] _PATH_...]++
*pactfs commit* _VIEW_|[_DIR_] _NAME_ [*--only*|*--except* _PATH_...]++
*pactfs abort* _VIEW_|[_DIR_] _NAME_

Take a change back:

*pactfs log* [_DIR_] [*--path* _PATH_]...++
*pactfs show* [_DIR_] _N_ [*--patch*]++
*pactfs undo* [_DIR_] [_N_|_FILE_] [*--to* _TIME_] [_OPTION_...]++
*pactfs redo* [_DIR_] [_N_] [*--dry-run*]++
*pactfs forget* [_DIR_] _N_|*--all*

Keep copies:

*pactfs snapshot* *create*|*delete*|*restore* [_DIR_] _NAME_++
*pactfs snapshot list* [_DIR_]++
*pactfs snapshot prune* [_DIR_] _PREFIX_ *--keep-daily* _N_ ...++
*pactfs backup* [_DIR_] _SNAPSHOT_ [*--since* _SNAPSHOT_] [*--snapshot-only*] > _STREAM_++
*pactfs restore* [*--onto*] _IMAGE_ _STREAM_...++
*pactfs export* _IMAGE_ _DIR_

Look after it:

*pactfs status* [_DIR_]++
*pactfs locks* [_DIR_] [*--dot*]++
*pactfs sync* [_DIR_]++
*pactfs scrub* [_DIR_] [*--rate* _SIZE_]++
*pactfs rescue* [_DIR_ [_PATH_...]] [*--apply* [*--force*]|*--discard*]++
*pactfs fsck* _IMAGE_ [*-n*|*-p*|*-y*] [*--salvage* _DIR_]

# DESCRIPTION

pactfs is a FUSE filesystem that needs no root. On the plain mount each
open-modify-close of a file is a transaction: after a crash the file is wholly
as before or wholly as after. *pactfs run* makes a whole command one
transaction.

A transaction is a _view_: the whole tree again at _MOUNT_/.pactfs/txn/_ID_.
Nobody else sees what is done there until it commits. Only its owner and root
may enter, inspect or end it. The mount's owner and root may have 1,024 open, and
so may all other users together.

Where _DIR_ is left out it is the working directory. In *pactfs run --* _WORD_...
the first word is _DIR_ if it names a directory and more words follow; if it also
names a program, only if the next word does too.

Every command takes *--help*. Those that report take *--json*, and then print
one JSON object. Options may come before or after the operands and are never
abbreviated. In messages and reports, control characters and stray bytes of a
name are shown as \\x_NN_.

# STARTING AND STOPPING

*adopt* _DIR_ [*--at-login*] [*-o*|*--options* _OPTION_,...] [*--json*]
	Turn a directory into a mount with the same path and contents. It checks for
	room, copies, compares and only then switches. It refuses while programs use
	the directory, or if that changes meanwhile. The image, the mount options and
	the original are kept beside it, in ._NAME_.pactfs. The options are
	*history=all*, for root *allow_other*, and those given.

	*pactfs mount* _DIR_ mounts it again; until then it refuses writes.
	*--at-login* installs a *systemd*(1) unit that does so at each login, or for
	root at boot, and that stops after other services.

*eject* _DIR_ [*--json*]
	Turn it back into an ordinary directory, in the same way. It refuses while
	there are transactions or rescued files. The image is kept in
	._NAME_.pactfs-ejected.

If either is cut off, run it again. Afterwards a shell that was in _DIR_ is in the
old one, and needs *cd "$PWD"*.

*mkfs* and *mount* are described in *mkfs.pactfs*(8) and *mount.pactfs*(8).

*umount* [_DIR_] [*--force*]
	Unmount, and return when the image is durable and free. It refuses while
	a transaction is open or the mount is busy. *--force* aborts the
	transactions, and cuts off programs that are writing: *rescue* has what
	they had not committed. If the last commits could not be made durable it
	still unmounts, says so and exits 1. *umount*(8) works too.

# TRANSACTIONS

*run* [_DIR_] [_OPTION_...] *--* _COMMAND_...
	Run the command in a transaction on the whole mount that holds _DIR_.
	Commit if it exits 0; otherwise abort and pass its status on. See *RUN*.

*begin* [_DIR_] [_OPTION_...] [*--json*]
	Begin a transaction, and print the path of _DIR_ in its view. It lasts
	until it is committed or aborted, or the image is unmounted.

*diff* [_DIR_] _FROM_ [_TO_] [*--patch*|*--stat*|*--json*] [[*--*] _PATH_...]
	Show the changes of the transaction _FROM_, those since the snapshot or
	entry _FROM_, or those between _FROM_ and _TO_. Each is a view, a name, the
	number _N_ of an entry, _N_/before, or a path below _MOUNT_/.pactfs.

	Print *A*, *M*, *D* or *R*, a tab and the path for each change; *R* has
	the old path, a tab and the new. Paths are quoted as git quotes them.
	With *-p* or *--patch*, print a patch for *git apply*, from the version
	that the transaction read to its view. That reads the changed files as part
	of the transaction, unless it has a name. What git cannot express, such as owners and empty
	directories, is said on standard error. A changed file of over 1 GiB is
	left out, and the exit status is 1. On a terminal a binary change is one
	line. *--stat* counts the changed lines instead.

	On a terminal the output is coloured, and goes through *PACTFS_PAGER*,
	*PAGER* or *less*(1). *--color* _WHEN_ (*auto*, *always* or *never*),
	*NO_COLOR* and *--no-pager* change that.

*commit* _VIEW_ [*--json*]
	Make all the changes visible and durable at once. If the transaction has
	lost a conflict, name the other party and the paths, abort it and exit 75.

*abort* _VIEW_
	Drop the changes and release the locks. This ends any transaction that
	*status* lists, also one of *run* or of a program.

*run* and *begin* take these options. With none, the transaction is
serializable. It locks what it writes until it ends. What it only reads is
locked against other transactions, but programs outside may change it; the
transaction then goes on with the version that it had, and loses if it writes
that file too. After waiting a second for a lock, it says for whom.

*--lock* _PATH_, *--lock-shared* _PATH_
	Lock a file, or a directory with all below it, for writing or for
	reading. All named locks are taken together before anything runs, so a
	transaction that touches nothing else cannot deadlock. The last name need
	not exist, and is not followed if it is a symbolic link. A relative path
	that does not lead into the mount from the working directory is taken
	from _DIR_.

*--read-only*
	Read the tree as it was at the start. Never wait, block or lose.

*--optimistic*
	Read the tree as it was at the start, block nobody, and lose at commit if
	something that was read or written has changed. Use it for long work.

*--isolation* _LEVEL_
	*serializable*, *snapshot*, *repeatable-read* or *read-committed*.

# RUN

The view is bound over the mount point in a mount namespace of the command's
own, and the working directory is entered again, so absolute paths are inside
the transaction. *PACTFS_VIEW* holds the path of the view's root. For a user
other than root this takes a user namespace. Where AppArmor restricts those, load
the profile /usr/share/pactfs/apparmor. In there, other users and all but the
primary group appear as nobody and nogroup, so:

- *sudo*(8) and other set-user-ID programs gain nothing;
- *ssh*(1) refuses the files in /etc/ssh/ssh_config.d; give it *-F* ~/.ssh/config
  or *-F none*, for git in *GIT_SSH_COMMAND*;
- your other groups still give access, but no file can be given to one; start
  *run* under *sg*(1), or use *--no-namespace*.

These are *not* in the transaction:

- files outside the mount, and other places where the same filesystem is bound;
- other filesystems mounted inside it, which the command sees as they are;
- inherited descriptors: in "pactfs run data -- cmd > data/out" the shell opens
  data/out, so redirect inside the command;
- work that the command asks of a server that was already running;
- what background processes do after the commit, which fails.

If the command fails, one line says that its changes were rolled back. It cannot
change the image, nor anything else in an adopted directory's ._NAME_.pactfs.

A signal reaches the command once, whether it was sent to *run* or to the whole
process group, and the terminal is left to the command. If *run* is killed, so is
the command, and the transaction aborts. A process named run-witness sees to both.

A *run* or *begin* inside a *run* is a savepoint: its failure undoes only its own
work, and its commit goes into the outer one. They may be parallel, and 16 deep.

*--retry* _N_
	After a lost conflict, wait a random and growing time of at most half a
	second and run the command again, up to _N_ times. A retry keeps its age,
	so it wins in the end. What the command did outside the mount is done
	again. Standard input is rewound if it is a file. Other input allows a retry
	only if the command is known not to have read it, which cannot be known of an
	open socket, or of another user's pipe or terminal: add < /dev/null.

*--outside* _PATH_
	Leave an existing file or directory out of the transaction, such as a log,
	a cache or a socket. Changes there take effect at once, and stay. It may be
	repeated, and is found as a path for *--lock* is. For a database, name its
	directory, so that its journals stay with it; a SQLite file alone is refused.

*--confine*, *--no-confine*
	A confined command finds all files outside the transaction read-only, other
	mounts inside the tree too, and gets scratch space for temporary files and
	caches. This is the default with *--dry-run*, *--review* and *--in*. It guards
	files against accidents: the network, sockets and reading are not covered.

*--allow* _PATH_
	Let a confined command change an existing file or directory outside the
	transaction, at once and for good. It may be repeated. An adopted directory
	lists paths for *--allow* and *--outside* in ._NAME_.pactfs/allow, one on each
	line.

*--linger* _TIME_
	After the command has succeeded, wait this long for processes that it left
	using the view; 10 seconds by default. Then name them and commit. None is
	killed.

*--cold*
	Start with nothing cached. Otherwise a run takes over what the kernel has
	cached for the last one of the same command in the same directory, and
	all that this read counts as read again.

*--dry-run*
	List the changes as *diff* does, even if the command fails, and abort. It
	works on a snapshot, so it takes no locks and *--lock* has no effect.

*--review*
	List the changes and ask: *y* commits, *p* shows the patch, *c* asks
	about each change, and anything else aborts and exits 1. Over 100 changes are
	summed up, and *l* lists them. The answer is read from standard input, or from
	the terminal when that is used up. Locks are held meanwhile, unless the
	transaction is *--optimistic*.

*--json*
	With *--dry-run* or *--review*, list the changes as JSON.

*--no-namespace*
	For where namespaces are forbidden. The command starts in the view's twin
	of the working directory, or of _DIR_ if that is outside the mount.
	Absolute paths escape the transaction and nothing guards the image, so a run
	that would be confined is refused without *--no-confine*.

# NAMED TRANSACTIONS

A named transaction blocks nobody, and outlasts an unmount or a crash. Its view is
_MOUNT_/.pactfs/txn/_NAME_. A _NAME_ is any file name but a number, and there may
be 4,096.

*run* [_DIR_] *--in* _NAME_ *--* _COMMAND_...
	Run the command as one step of it, and make it first if need be. The step
	is durable if the command exits 0, and is taken back otherwise. *log*,
	*show*, *undo*, *redo* and *forget* work on steps with *--in* _NAME_.

*run* [_DIR_] *--keep* _NAME_ *--* _COMMAND_...
	Run optimistically. If the command fails or the commit loses, keep the
	work under that name.

*begin* [_DIR_] *--name* _NAME_
	Make one, and print the path of _DIR_ in its view.

*commit* [_DIR_] _NAME_ [_OPTION_...]
	If others have changed what it read or wrote, list the paths, keep its
	work and exit 75. *--force* takes its version at the paths that it changed.
	*--only* _PATH_... and *--except* _PATH_... commit a part, with its new
	directories, and leave the rest open; a part that needs more is refused.
	*--review* asks, as for *run*. No file is committed while it is open for
	writing in the view.

*abort* [_DIR_] _NAME_
	Drop it, with all that it has not committed. Here and in *commit*, another
	user's is called _USER_/_NAME_.

# HISTORY

Each commit by *run*, *commit* or *snapshot restore* that changed something is an
entry of the history; with *-o history=all*, so is each burst of other work. Its
author, the mount's owner and root see it, and the whole tree at
_MOUNT_/.pactfs/history/_N_/before and after. Entries expire, and give way when
space is short; see *mount.pactfs*(8). A lone operand that is a number is _N_.

*log* [_DIR_] [*--path* _PATH_]... [*--json*]
	List the entries, the newest first; with *--path*, those that changed
	something at or below a _PATH_.

*show* [_DIR_] _N_ [*--patch*|*--stat*|*--json*]
	List an entry's changes, as *diff* does.

*undo* [_DIR_] [_N_|_FILE_] [_OPTION_...]
	Take back the newest command that has finished, or entry _N_, or the last
	change to _FILE_, in one transaction. *--to* _TIME_ goes back to then.
	*--only* _PATH_ and *--except* _PATH_ take a part, and *--dry-run* only lists
	the changes. If later work has touched the same things, change nothing and
	exit 75. Then *--partial* does all the rest, *--merge* also merges text by
	line, and *--force* replaces the later work.

*redo* [_DIR_] [_N_] [*--dry-run*]
	Make the changes of entry _N_ again, or of the one last undone if no
	command has been recorded since.

*forget* [_DIR_] _N_|*--all*
	Drop entries, and free the old contents that only they keep.

# SNAPSHOTS AND BACKUP

Only root and the user who mounted the image may manage snapshots or take
backups.

*snapshot create* [_DIR_] _NAME_
	Keep all that is committed, to be read at _MOUNT_/.pactfs/snap/_NAME_.

*snapshot list* [_DIR_] [*--json*]
	Show each one's time and the space that deleting it would free.

*snapshot delete* [_DIR_] _NAME_
	Delete one.

*snapshot prune* [_DIR_] _PREFIX_ _RULE_... [*--dry-run*]
	Of those whose names begin with _PREFIX_, delete all that no rule keeps.
	*--keep-last* _N_ keeps the newest _N_. *--keep-hourly* _N_, *--keep-daily* _N_
	and *--keep-weekly* _N_ keep the newest of each of the last _N_ such periods
	that have one, in local time.

*snapshot restore* [_DIR_] _NAME_
	Make the whole tree equal to the snapshot, as one transaction. _DIR_ must
	be the mount point. A log that is open, and is otherwise as in the
	snapshot, is left alone. *--only*, *--except* and *--dry-run* are as for *undo*.

*backup* [_DIR_] _SNAPSHOT_ [*--since* _SNAPSHOT_] [*--snapshot-only*]
	Write the snapshot to standard output as a checksummed stream; with
	*--since*, only what changed after the earlier one. The stream has the
	named transactions and rescued files too, unless *--snapshot-only* is
	given. Writers go on.

*restore* _IMAGE_ _STREAM_... [*--max-size* _SIZE_] [*--force*] [*--json*]
	Make an image from a full stream and the incremental ones after it, in
	order. A _STREAM_ of - is standard input. An existing image is replaced
	only with *--force*. Unpack compressed streams into a pipe.

*restore --onto* _IMAGE_ _STREAM_... [*--force*]
	With *--onto*, take an unmounted image on from one of its snapshots by
	incremental streams: all of them or none, at the cost of what they change.
	If its files have changed since, *--force* drops those changes.

*export* _IMAGE_ _DIR_ [*--snapshot* _NAME_] [*--json*]
	Copy the files of an unmounted image, or of one of its snapshots, into a
	new or empty directory. This needs no FUSE.

# LOOKING AFTER IT

*sync* [_DIR_]
	Make every commit so far durable. *sync*(1) and *syncfs*(2) do not reach a
	FUSE daemon; *fsync*(2) does. A file that is still open for writing has
	not committed, but is saved for *rescue*.

*status* [_DIR_] [*--json*]
	Show space, open transactions and why any has lost, open file sessions,
	rescued files, the history, the last scrub, waits, options and counters.

*locks* [_DIR_] [*--dot*|*--json*]
	Show the holders of each lock, its waiters, and who waits for whom.
	*--dot* prints that graph for *dot*(1).

*scrub* [_DIR_] [*--rate* _SIZE_] [*--json*]
	Verify every page in use as the disk has it, while work goes on, reading at
	most _SIZE_ a second (100M; 0 for no limit). Name what is damaged, and
	rewrite a damaged root record or allocation map. For the mount's owner and
	root.

*fsck*, for an image that is not mounted, is described in *fsck.pactfs*(8).

# RESCUED FILES

What a file that is held open has not committed is saved every 5 seconds. After
a crash or a forced stop it can be read at _MOUNT_/.pactfs/rescued/_PATH_, by
those who could read the file then. It stays until it is applied or
discarded. A log, which is only appended to, commits instead. An older version
of the same path is kept as _NAME_.~1~.

*rescue* [_DIR_ [_PATH_...]] [*--json*]
	List the rescued files at or below each _PATH_, or else below _DIR_. Each
	is *ready*, or the file at its path has *changed* since, or is *open* for
	writing.

*rescue* [_DIR_ [_PATH_...]] *--apply* [*--force*]
	Put the newest version of each in its place, all in one transaction. This
	takes permission to write them, then and now. If one is not *ready*,
	nothing is applied. *--force* replaces a file that has changed, and waits
	for one that is open.

*rescue* [_DIR_ [_PATH_...]] *--discard*
	Delete them.

# READ-ONLY BIND MOUNTS

Through a read-only bind mount, such as a container's :ro volume, the commands
and libraries refuse to change files, history, snapshots and transactions. That
guards against accidents only. The kernel does not tell the daemon which mount a
request came through, so a program that makes the ioctls itself can still do all
that its user may: undo, commit, forget, and as root or the mount's owner restore
or delete snapshots. Run what you do not trust as another user.

# EXIT STATUS

*0*
	Success.

*1*
	Failure. The message names the thing, the cause and the next step.

*2*
	A usage error.

*75*
	A conflict was lost and nothing was committed; trying again may succeed.

*125*, *126*, *127*
	From *run*: it failed itself, the command cannot be run, or the command
	was not found. Otherwise *run* gives the command's status, or 128 plus the
	signal that killed it.

*fsck* and *scrub* have the codes of *fsck*(8).

# EXAMPLES

Adopt a directory, and see what a command would do:

```
mkdir data && echo 1 > data/version
pactfs adopt data
pactfs run data --dry-run -- rm data/version
```

Change two files together:

```
pactfs run data --retry 5 -- sh -c \\
    'echo 2 > data/version && date > data/upgraded'
```

Take that back:

```
pactfs undo data
```

Build a change step by step:

```
view=$(pactfs begin data)
echo 3 > "$view/version"
pactfs diff "$view" --patch
pactfs commit "$view"
```

Take a backup, and make a second image from it:

```
pactfs snapshot create data monday
pactfs backup data monday > monday.full
pactfs umount data
pactfs restore copy.img monday.full
```

# SEE ALSO

*mkfs.pactfs*(8), *mount.pactfs*(8), *fsck.pactfs*(8), *libpactfs*(3). The
guarantees, recipes and JSON members are in /usr/share/doc/pactfs, or in docs/
of the source.
