#include "tests/fuzz/target.h"

#include <inttypes.h>
#include <stdio.h>

int LLVMFuzzerInitialize(const int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

void target_seed(const struct writer *input)
{
    const char *directory = getenv("PACTFS_FUZZ_SEEDS");
    if (!directory)
        return;
    char path[PATH_MAX];
    size_t size = writer_size(input);
    snprintf(path, sizeof(path), "%s/seed-%016" PRIx64, directory, checksum(input->start, size));
    FILE *file = fopen(path, "we");
    REQUIRE(file && fwrite(input->start, 1, size, file) == size && !fclose(file));
}

int LLVMFuzzerInitialize(const int *argc, char ***argv)
{
    (void)argc;
    (void)argv;
    target_prepare();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    target_run(reader_on(bytes, size));
    return 0;
}
