# Completion of pactfs(1) for bash. Commands and options come from its --help.

# Offers the lines of standard input that start with $1. They are names, and are never expanded.
_pactfs_offer()
{
    local line
    while IFS= read -r line; do
        [[ $line == "$1"* ]] && COMPREPLY+=("$line")
    done
    return 0
}

_pactfs_mount_options()
{
    local last=${cur##*,}
    compopt -o nospace 2>/dev/null
    _pactfs_offer "$last" < <(printf '%s\n' ro noatime noexec suid dev sync allow_other \
        sessions={shared,strict} scheduler={2pl,to,mvto} deadlock={detect,wait-die,wound-wait} \
        {lock_timeout,commit_interval,max_session,max_append,save_interval,keep_rescued}= \
        {stop_timeout,cache_size,max_size,poll}= read_locks={yield,firm} notify={yes,no} \
        history={runs,all,off} history_{age,size}= {setuid,devices}={yes,no})
    # Readline replaces only what follows the last "=".
    COMPREPLY=("${COMPREPLY[@]/#/"${cur%"$last"}"}")
    [[ $cur == *=* ]] && COMPREPLY=("${COMPREPLY[@]#"${cur%=*}="}")
    return 0
}

# Offers what lies in the directory $2 of the mount $1.
_pactfs_entries()
{
    local dir=${1/#\~\//$HOME/}
    compopt -o filenames 2>/dev/null
    _pactfs_offer "$cur" < <(command ls -A -- "$dir/.pactfs/$2" 2>/dev/null)
}

_pactfs_rescued()
{
    local dir=${1/#\~\//$HOME/}
    compopt -o filenames 2>/dev/null
    _pactfs_offer "$cur" < <(find "$dir/.pactfs/rescued" -type f -printf '%P\n' 2>/dev/null)
}

# Offers the named transactions of the mount that holds $1.
_pactfs_names()
{
    local point
    point=$(findmnt -rn -t fuse.pactfs -o TARGET -T "${1/#\~\//$HOME/}") || return 0
    printf -v point %b "$point"
    compopt -o filenames 2>/dev/null
    _pactfs_offer "$cur" < <(command ls -A -- "$point/.pactfs/txn" 2>/dev/null | grep -av '^[0-9]*$')
}

_pactfs_views()
{
    local point
    compopt -o filenames 2>/dev/null
    while IFS= read -r point; do
        printf -v point %b "$point"
        _pactfs_offer "$cur" < <(find "$point/.pactfs/txn" -mindepth 1 -maxdepth 1 2>/dev/null)
    done < <(findmnt -rn -t fuse.pactfs -o TARGET)
    _pactfs_names .
    ((${#COMPREPLY[@]})) || _filedir -d
}

_pactfs_operand()
{
    local count=${#operands[@]}
    case ${words[1]}:$count in
    snapshot:0) _pactfs_offer "$cur" < <(printf '%s\n' create delete list prune restore) ;;
    snapshot:2) [[ ${operands[0]} == @(delete|restore) ]] && _pactfs_entries "${operands[1]}" snap ;;
    backup:1) _pactfs_entries "${operands[0]}" snap ;;
    turn:*) ;;
    undo:0 | log:* | show:[2-9]) _filedir ;;
    show:1 | undo:1 | redo:1 | forget:1) _pactfs_entries "${operands[0]}" history ;;
    rescue:[1-9]*) _pactfs_rescued "${operands[0]}" ;;
    diff:0 | commit:0 | abort:0) _pactfs_views ;;
    update:0) _pactfs_names . && ((${#COMPREPLY[@]})) || _filedir -d ;;
    diff:1 | update:1 | commit:1 | abort:1) _pactfs_names "${operands[0]}" ;;
    mkfs:0 | mount:0 | fsck:0 | export:0 | restore:*) _filedir ;;
    *) _filedir -d ;;
    esac
}

_pactfs()
{
    local cur prev words cword i operands=()
    _init_completion -n = || return
    if ((cword == 1)); then
        _pactfs_offer "$cur" < <(printf '%s\n' --help --version
            "$1" --help | sed -n 's/^  \([a-z]*\)  .*/\1/p')
        return
    fi

    for ((i = 2; i < cword; i++)); do
        case ${words[i]} in
        --) [[ ${words[1]} == run ]] && _command_offset $((i + 1)) && return ;;
        -o | --options | --lock | --lock-shared | --isolation | --retry | --since) ((i++)) ;;
        --max-size | --from | --salvage | --snapshot | --only | --path | --keep-*) ((i++)) ;;
        --in | --keep | --name | --except | --color | --rate | --allow | --outside) ((i++)) ;;
        --to | --linger) ((i++)) ;;
        -n) [[ ${words[1]} == log ]] && ((i++)) ;;
        -*) ;;
        *) operands+=("${words[i]}") ;;
        esac
    done

    case $prev in
    -o | --options) _pactfs_mount_options ;;
    --isolation)
        _pactfs_offer "$cur" < <(printf '%s\n' serializable snapshot repeatable-read read-committed)
        ;;
    --lock | --lock-shared | --only | --except | --path | --allow | --outside) _filedir ;;
    --in) _pactfs_names "${operands[0]-.}" ;;
    --color) _pactfs_offer "$cur" < <(printf '%s\n' auto always never) ;;
    --from | --salvage) _filedir -d ;;
    --since) [[ ${words[1]} == backup ]] && _pactfs_entries "${operands[0]-}" snap ;;
    --max-size | --retry | --snapshot | --keep | --keep-* | --name | --rate | --to | --linger) ;;
    *)
        if [[ $cur == -* ]]; then
            _pactfs_offer "$cur" < <("$1" "${words[1]}" --help 2>/dev/null |
                sed -En '/^Options:/,/^$/{s/^  (-., )?(--?[a-z-]+).*/\2/p}')
        else
            _pactfs_operand
        fi
        ;;
    esac
}

complete -F _pactfs pactfs
