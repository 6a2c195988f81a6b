import java.util.zip.ZipEntry;
import java.util.zip.ZipInputStream;

/** Reads a zip from standard input, which verifies it, and prints each member's name, size and time. */
class ReadZip {
    public static void main(String[] arguments) throws Exception {
        var zip = new ZipInputStream(new java.io.BufferedInputStream(System.in));
        var buffer = new byte[1 << 20];
        for (ZipEntry entry; (entry = zip.getNextEntry()) != null; ) {
            long size = 0;
            for (int count; (count = zip.read(buffer)) >= 0; ) size += count;
            System.out.println(entry.getName() + " " + size + " " + entry.getTime() / 1000);
        }
    }
}
