/* An input is a row of backup streams, whose frames get right checksums. It is restored. */
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "fs/fs.h"
#include "fs/transfer/frame.h"
#include "fs/transfer/restore.h"
#include "tests/crash/wrap.h"
#include "tests/fuzz/target.h"

#define SEED_BYTES_MAX (64 * KIB)

/* The new image is a simulated device, which spares each input a file and its syncs. */
WRAP(struct device *, new_image_device, struct new_image *made)
{
    return (struct device *)(void *)made;
}

WRAP(bool, new_image_overwrites, const struct new_image *made)
{
    (void)made;
    return false;
}

WRAP(bool, new_image_is, const struct new_image *made, const struct stat *st)
{
    (void)made;
    (void)st;
    return false;
}

static void forge_frames(uint8_t *at, size_t size)
{
    const uint8_t *end = at + size;
    uint64_t chain = 0;
    while ((size_t)(end - at) >= FRAME_HEAD_BYTES + FRAME_SUM_BYTES) {
        uint32_t version;
        if (!preamble_decode(at, PREAMBLE_BYTES, &version, &chain)) {
            at += PREAMBLE_BYTES;
            continue;
        }
        ssize_t rest = frame_rest(at);
        if (rest < 0 || FRAME_HEAD_BYTES + (size_t)rest > (size_t)(end - at))
            return;
        struct writer w = writer_on(at, FRAME_HEAD_BYTES + (size_t)rest);
        put_space(&w, FRAME_HEAD_BYTES + (size_t)rest - FRAME_SUM_BYTES);
        frame_seal(&w, at, load32(at), &chain);
        at = w.at;
    }
}

static int restore(struct reader input)
{
    size_t size = reader_left(&input);
    uint8_t *bytes = sim_allocate(size + 1);
    memcpy(bytes, input.at, size);
    forge_frames(bytes, size);
    int fd = memfd_create("stream", MFD_CLOEXEC);
    REQUIRE(fd >= 0 && write(fd, bytes, size) == (ssize_t)size);
    free(bytes);

    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    struct restore_job job = {(char *[]){path}, 1, .max_bytes = 2 * MIB};
    struct sim_device *sim = sim_device_new();
    struct problem problem = {""};
    int err = restore_image((void *)&sim->device, &job, &(struct restore_result){0}, &problem);
    REQUIRE(err ? problem.text[0] != '\0' : specimen_exercise(sim).clean);
    device_close(&sim->device);
    close(fd);
    return err;
}

void target_run(struct reader input)
{
    restore(input);
}

void target_prepare(void)
{
    struct sim_device *sim = specimen_new(false);
    struct fs *fs;
    REQUIRE(!fs_open(&sim->device, &(struct fs_options){0}, &fs, &(struct problem){0}));
    uint8_t seed[SEED_BYTES_MAX];
    struct writer w = writer_on(seed, sizeof(seed));
    store_lock(fs->store);
    REQUIRE(!specimen_back_up(fs, "old", NULL, &w));
    target_seed(&w);
    REQUIRE(!specimen_back_up(fs, "new", "old", &w));
    target_seed(&w);
    store_unlock(fs->store);
    fs_abandon(fs);
    device_close(&sim->device);
    REQUIRE(!restore(reader_on(seed, writer_size(&w))));
}
