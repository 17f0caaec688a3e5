import ij.*;
import ij.gui.*;
import ij.io.*;
import ij.measure.*;
import ij.plugin.*;
import ij.plugin.filter.*;
import ij.process.*;
import java.util.zip.*;

/** Prints a line a file: a movie's threshold and particles as GECIquant finds them, or a RoiSet's ROIs. */
public class Oracle {
    static String describe(Roi roi) {
        long sum = 0;
        for (java.awt.Point point : roi.getContainedPoints()) sum += 1000L * point.y + point.x;
        return " " + roi.getContainedPoints().length + " " + sum;
    }

    public static void main(String[] files) throws Exception {
        for (String file : files) {
            StringBuilder line = new StringBuilder();
            if (file.endsWith(".zip")) {
                ZipInputStream zip = new ZipInputStream(new java.io.FileInputStream(file));
                while (zip.getNextEntry() != null) line.append(describe(RoiDecoder.openFromByteArray(zip.readAllBytes())));
            } else {
                ImagePlus movie = new Opener().openImage(file);
                ImagePlus image = movie.getStackSize() > 1 ? ZProjector.run(movie, "max") : movie;
                image.setCalibration(null);
                ImageProcessor pixels = image.getProcessor();
                pixels.smooth();
                pixels.setAutoThreshold("Default dark");
                line.append(pixels.getMinThreshold());
                ResultsTable table = new ResultsTable();
                new ParticleAnalyzer(ParticleAnalyzer.RECORD_STARTS, Measurements.AREA, table, 3, 400).analyze(image);
                for (int row = 0; row < table.size(); row++) {
                    Wand wand = new Wand(pixels);
                    int x = (int) table.getValue("XStart", row), y = (int) table.getValue("YStart", row);
                    wand.autoOutline(x, y, pixels.getMinThreshold(), pixels.getMaxThreshold(), Wand.LEGACY_MODE);
                    line.append(describe(new PolygonRoi(wand.xpoints, wand.ypoints, wand.npoints, Roi.TRACED_ROI)));
                }
            }
            System.out.println(line);
        }
        System.exit(0);
    }
}
