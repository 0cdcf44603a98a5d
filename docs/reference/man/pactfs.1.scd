pactfs(1)

# NAME

pactfs - a filesystem with undo and transactions, in one image file

# SYNOPSIS

*pactfs* _COMMAND_ [_DIR_] [_OPERAND_...] [_OPTION_...]

# DESCRIPTION

_DIR_ is a directory on a pactfs mount, by default the working directory. Every
command takes *--help*. Those that report take *--json*, and then print one JSON
object. Options may come before or after the operands and are never abbreviated.
An option that takes a _PATH_ may be repeated. Control characters and stray bytes
of a name are shown as \\xNN.

On a terminal, *log*, *show* and *diff* are coloured, and go through *PACTFS_PAGER*,
*PAGER* or *less*(1); *--color* *auto*|*always*|*never*, *NO_COLOR* and *--no-pager*
change that. There they, *undo* and reviews fold what git ignores, and .git, into
a line each, unless such a path is named.

Pages such as transactions.md are in /usr/share/doc/pactfs/reference, and the
guide is beside that.

# STARTING AND STOPPING

*pactfs adopt* _DIR_ [*--at-login*] [*-o*|*--options* _OPTION_,...]
	Turn a directory into a mount with the same path and contents. Its mount
	options are *history=all*, for root *allow_other*, and those given.
	*--at-login* installs a *systemd*(1) unit that mounts it at each login, or
	for root at boot. See adopt.md.

*pactfs eject* _DIR_
	Turn an adopted directory back into an ordinary one.

*pactfs umount* [_DIR_] [*--force*]
	Unmount, and return when the image is durable and free. An open transaction
	or a busy mount makes it refuse. *--force* aborts the transactions, and cuts
	off programs that are writing: *rescue* has what they had not committed.

*mkfs*, *mount* and *fsck* are in *mkfs.pactfs*(8), *mount.pactfs*(8) and
*fsck.pactfs*(8).

# HISTORY

An entry of the history is one command's work; the mount option *history* says
which commands. A lone operand that is a number is the entry _N_. With *--in*
_NAME_, these commands work on the steps of that named transaction.

*pactfs log* [_DIR_] [_FILE_] [*-n* _N_] [*--since* _TIME_] [*--path* _PATH_] [*--all*]
	List who did what, the newest first: a line for each command, and one for
	each program that went on running; with *--all*, a line for every entry.
	With _FILE_, list that file's versions, across renames. *-n* keeps the newest
	_N_ lines, *--since* what began since a _TIME_ as for *undo*, and *--path* what
	changed something at or below a _PATH_.

*pactfs show* [_DIR_] _N_ [*--patch*|*--stat*] [[*--*] _PATH_...]
	List an entry's changes, as *diff* does.

*pactfs undo* [_DIR_] [_N_|_FILE_] [_OPTION_...]
	Take back the newest command that has finished, or entry _N_, or the last
	change to _FILE_, in one transaction. If later work has touched the same
	things, change nothing, say what would work and exit 75.

	*--to* _TIME_ takes _FILE_, a subdirectory or everything back to a time such
	as 12:00, 2h, yesterday or 2026-05-04.

	*--only* _PATH_ and *--except* _PATH_ take a part. *--dry-run* only lists the
	changes.

	In a conflict, *--partial* does all the rest and lists what it left.
	*--merge* merges text by line, and refuses if lines clash. *--force* replaces
	the later work, which stays in the history.

*pactfs redo* [_DIR_] [_N_] [_OPTION_...]
	Make the changes of entry _N_ again, or of the entry that was last undone.
	The options are those of *undo*, but for *--to*.

*pactfs forget* [_DIR_] _N_|*--all*
	Drop entries, and free the old contents that only they keep.

*pactfs turn* [_LABEL_]
	Make all that the calling program and its descendants do, until its next
	*turn*, one entry. With no label, read a coding agent's hook JSON from
	standard input, print nothing, never exit 2, and do nothing off a mount. At a
	terminal, no label only ends the turn. In a named transaction it ends a step.

# TRANSACTIONS

*pactfs run* [_DIR_] [_OPTION_...] *--* _COMMAND_...
	Run the command in a transaction on the whole mount. Commit if the command
	exits 0; otherwise roll back, say so, and pass its status on. *PACTFS_VIEW*
	holds the path of the transaction's view. A signal reaches the command once,
	and if *run* is killed, so is the command.

	In *pactfs run --* _WORD_... the first word is _DIR_ if it names a directory
	and more words follow; if it also names a program, only if the next word
	does too.

*pactfs begin* [_DIR_] [*--name* _NAME_] [_OPTION_...]
	Begin a transaction, and print the path of _DIR_ in its view. Without a name
	it ends at the latest when the image is unmounted.

*pactfs diff* [_DIR_] _FROM_ [_TO_] [*-p*|*--patch*|*--stat*] [[*--*] _PATH_...]
	Show the changes of the transaction _FROM_, those since the snapshot or
	entry _FROM_, or those between _FROM_ and _TO_. Each is a view, a name, the
	number _N_ of an entry, _N_/before, or a path below _MOUNT_/.pactfs, such as
	snap/_NAME_ or txn/_NAME_.

	A line is *A*, *M*, *D* or *R*, a tab and the path, quoted as by git; *R* has
	the old path, a tab and the new. *--stat* counts the changed lines. *--patch*
	prints a patch for *git apply*, and says on standard error what git cannot
	express. It leaves out a file of over 1 GiB, and then exits 1. A transaction
	with no name counts as having read the files in its patch.

*pactfs commit* _VIEW_|[_DIR_] _NAME_ [_OPTION_...]
	Make all the changes visible and durable at once. After a conflict, name the
	paths and exit 75; only a named transaction then keeps its work. These
	options are for named transactions.

	*--merge* merges all of the transaction with what others have changed, as git
	would, and does not mind what was only read. If something clashes, it changes
	nothing and exits 75.

	*--only* _PATH_... and *--except* _PATH_... commit a part, and leave the rest
	open. *--review* asks, as for *run*. *--force* gives each changed path the
	transaction's version, whatever others have done.

*pactfs update* [_DIR_] _NAME_
	Merge what others have changed into a named transaction, as a step. Clashes
	are marked there, and the transaction cannot be committed while marks remain.

*pactfs abort* _VIEW_|[_DIR_] _NAME_
	Drop the changes of any transaction that *status* lists. Here and in
	*commit*, another user's name is written _USER_/_NAME_.

## Options of run and begin

*--lock* _PATH_, *--lock-shared* _PATH_
	Lock a file, or a directory with all below it, for writing or for reading,
	which takes that permission. All these locks are taken together before
	anything runs, so a transaction that touches nothing else cannot deadlock.
	The last name need not exist, and is not followed if it is a symbolic link.
	A relative path that does not lead into the mount is taken from _DIR_.

*--read-only*
	Read the tree as it was at the start. Never wait, block or lose.

*--optimistic*
	Read the tree as it was at the start, block nobody, and lose at commit if
	something that was read or written has changed. Use it for long work.

*--isolation* _LEVEL_
	*serializable* (the default), *snapshot*, *repeatable-read* or
	*read-committed*. See transactions.md.

## Options of run

*--dry-run*
	List the changes as *diff* does, even if the command fails, and roll back. A
	dry run takes no locks, so it blocks nobody and waits for nobody.

*--review*
	List the changes and ask: *y* commits, *p* shows the patch, *c* asks about
	each change, and anything else rolls back and exits 1. Over 100 changes are
	summed up, and *l* lists them. The answer is read from standard input, or
	from the terminal when that is used up. Locks are held meanwhile.

*--in* _NAME_
	Run the command as one step of that named transaction, and make the
	transaction if need be. See named.md.

*--keep* _NAME_
	Run optimistically. If the command fails or the commit loses, keep the work
	as a named transaction.

*--confine*, *--no-confine*
	Whether all files outside the transaction are read-only to the command. They
	are by default with *--dry-run*, *--review* and *--in*. See confinement.md.

*--allow* _PATH_
	Let a confined command change an existing file or directory outside the
	mount, at once and for good. To let a file be replaced, name its directory.

*--outside* _PATH_
	Likewise for a path in the mount, such as a log, a cache or a socket, which
	any run then leaves out of its transaction. Inside the run it is a mount
	point, and cannot be removed or renamed. For a database name its directory,
	so that its journals stay with it; a SQLite file alone is refused.

*--retry* _N_
	After a lost conflict, wait at most half a second and run the command again,
	up to _N_ times. What the command did outside the mount is done again.
	Standard input is rewound if it is a file. Other input allows a retry only if
	it is known to be unread, which a socket or another user's pipe never is: add
	< /dev/null.

*--linger* _TIME_
	After the command has succeeded, wait this long for processes that it left
	using the view; 10 seconds by default. Then name them and commit. They can
	go on reading, and get EROFS if they write.

*--cold*
	Take over nothing that the kernel has cached for an earlier run, and fetch
	nothing ahead, so that only the command's own reads count.

*--no-namespace*
	For where namespaces are forbidden. The command starts in the view, and
	absolute paths escape the transaction. Nothing guards the image, so a run
	that would be confined is refused without *--no-confine*.

# SNAPSHOTS AND BACKUPS

Only root and the user who mounted the image may manage snapshots or take
backups. See backups.md.

*pactfs snapshot* *create*|*delete* [_DIR_] _NAME_
	A snapshot keeps all that is committed, at _MOUNT_/.pactfs/snap/_NAME_.

*pactfs snapshot list* [_DIR_]
	Show each snapshot's time, and the space that deleting it would free.

*pactfs snapshot prune* [_DIR_] _PREFIX_ _RULE_... [*--dry-run*]
	Of the snapshots whose names begin with _PREFIX_, delete all that no rule
	keeps. *--keep-last* _N_ keeps the newest _N_. *--keep-hourly* _N_,
	*--keep-daily* _N_ and *--keep-weekly* _N_ keep the newest of each of the last
	_N_ such periods that have a snapshot, in local time. Weeks begin on Monday.

*pactfs snapshot restore* [_DIR_] _NAME_ [*--only*|*--except* _PATH_] [*--dry-run*]
	Make the tree equal to the snapshot, in one transaction that can be undone.
	_DIR_ must be the mount point. The options are as for *undo*.

*pactfs backup* [_DIR_] _SNAPSHOT_ [*--since* _SNAPSHOT_] [*--snapshot-only*]
	Write the snapshot to standard output as a checksummed stream; with
	*--since*, only what changed after the earlier snapshot. The stream has the
	named transactions and rescued files too, unless *--snapshot-only* is given.

*pactfs restore* _IMAGE_ _STREAM_... [*--max-size* _SIZE_] [*--force*]
	Make an image from a full stream and the incremental ones after it, in
	order. A _STREAM_ of - is standard input. The size limit is by default the
	original's. An existing image is replaced only with *--force*.

*pactfs restore* *--onto* _IMAGE_ _STREAM_... [*--force*]
	Take an unmounted image on from one of its snapshots by incremental streams.
	If its files have changed since, *--force* drops those changes.

*pactfs export* _IMAGE_ _DIR_ [*--snapshot* _NAME_|*--rescued*]
	Copy an unmounted image's files, a snapshot or the rescued files into a new
	or empty directory. This needs no FUSE, and never writes to the image.

# LOOKING AFTER IT

*pactfs status* [_DIR_] [*-v*|*--verbose*]
	Show space, the history, the last scrub, open transactions and why any has
	lost, files that are being written, rescued files and waits. *-v* adds the
	mount options, what the kernel does, and counters.

*pactfs locks* [_DIR_] [*--dot*]
	Show the holders of each lock, its waiters, and who waits for whom.
	*--dot* prints that graph for *dot*(1).

*pactfs sync* [_DIR_]
	Make every commit so far durable, and save what open files have not
	committed. Exit 1 if accepted work could not be kept, as *umount* does.

*pactfs scrub* [_DIR_] [*--rate* _SIZE_]
	Verify every page in use as the disk has it, while work goes on, reading at
	most _SIZE_ a second (100M; 0 for no limit). For the mount's owner and root.
	See fsck.md.

*pactfs rescue* [_DIR_ [_PATH_...]] [*--apply* [*--force*]|*--discard*]
	List the rescued files at or below each _PATH_, or else below _DIR_. Each is
	*ready*, or the file at its path has *changed* since, or is *open* for
	writing. *--discard* deletes them. *--apply* puts the newest version of each
	in its place, in one transaction that can be undone, if all are *ready*.
	*--force* replaces a file that has changed, and waits for one that is open.

# EXIT STATUS

*0*, *1*, *2*
	Success; failure; a usage error.

*75*
	A conflict was lost and nothing was committed; trying again may succeed.

*125*, *126*, *127*
	From *run*: it failed itself, the command cannot be run, or the command
	was not found. Otherwise *run* gives the command's status, or 128 plus the
	signal that killed it.

*scrub* has the codes of *fsck.pactfs*(8).

# EXAMPLES

Change two files together, and take that back:

```
mkdir data && pactfs adopt data
pactfs run data -- sh -c 'echo 2 > data/version && date > data/upgraded'
pactfs undo data
pactfs umount data
```

# SEE ALSO

*mkfs.pactfs*(8), *mount.pactfs*(8), *fsck.pactfs*(8), *libpactfs*(3)
