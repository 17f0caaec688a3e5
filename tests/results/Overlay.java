import ij.*;
import ij.gui.*;
import ij.io.*;
import ij.process.*;
import java.util.*;
import java.util.zip.*;

/** Given a RoiSet and images, prints a line an image: its calibration, then each ROI's mean in its time average. */
public class Overlay {
    public static void main(String[] files) throws Exception {
        List<Roi> rois = new ArrayList<>();
        ZipInputStream zip = new ZipInputStream(new java.io.FileInputStream(files[0]));
        while (zip.getNextEntry() != null) rois.add(RoiDecoder.openFromByteArray(zip.readAllBytes()));
        for (String file : Arrays.copyOfRange(files, 1, files.length)) {
            ImagePlus image = new Opener().openImage(file);
            StringBuilder line = new StringBuilder(image.getNChannels() + " " + image.getNFrames());
            line.append(" " + image.getCalibration().pixelWidth + " " + image.getCalibration().frameInterval);
            for (Roi roi : rois) {
                double sum = 0, count = 0;
                for (int frame = 1; frame <= image.getNFrames(); frame++) {
                    ImageProcessor pixels = image.getStack().getProcessor(image.getStackIndex(1, 1, frame));
                    pixels.setRoi(roi);
                    double mean = pixels.getStats().mean;
                    if (!Double.isNaN(mean)) {
                        sum += mean;
                        count++;
                    }
                }
                line.append(" " + sum / count);
            }
            System.out.println(line);
        }
        System.exit(0);
    }
}
